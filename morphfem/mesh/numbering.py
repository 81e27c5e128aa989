"""A numbering of the nodes in which neighbours lie near each other in memory."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from morphfem._core.arrays import Floats, Indices
from morphfem._core.jit import by_chunks, kernel, run

# A slice through a mesh has about n^(2/3) nodes. Neighbours that lie within this many slices of
# each other, as in a structured grid or after Cuthill and McKee's renumbering, stay in the cache.
_NEAR = 2


def local_order(graph: sparse.csr_array) -> Indices | None:
    """Return the nodes in a better order if neighbours lie far apart, as a mesher leaves them.

    The order of a structured grid is kept, since it coarsens more evenly than any other.
    """
    sample = np.arange(0, graph.nnz, graph.nnz // 1000 + 1, dtype=graph.indptr.dtype)
    gaps = np.abs(graph.indices[sample] - np.searchsorted(graph.indptr, sample, "right"))
    if not len(gaps) or np.median(gaps) < _NEAR * graph.shape[0] ** (2 / 3):
        return None
    return reverse_cuthill_mckee(graph, symmetric_mode=True).astype(np.int32)


class Numbering:
    """Goes from the numbering of a mesh to ``order``, and back. Without one, nothing changes."""

    def __init__(self, order: Indices | None) -> None:
        self.order = self._places = order
        if order is not None:
            self._places = np.empty_like(order)
            self._places[order] = np.arange(len(order))

    def nodes(self, nodes: Indices) -> Indices:
        """Return the new numbers of some nodes."""
        return nodes if self._places is None else self._places[nodes].astype(nodes.dtype)

    def inward(self, field: NDArray[Any], copies: bool = False) -> NDArray[Any]:
        """Return the rows of a field in the new order; if it ``copies``, always in a new array."""
        if copies and self.order is None:
            by_chunks(np.copyto, copy := np.empty(field.shape, field.dtype), field)
            return copy
        return _rows(field, self.order)

    def outward(self, field: Floats) -> Floats:
        """The inverse of ``inward``, which is also its transpose."""
        return _rows(field, self._places)

    def graph(self, graph: sparse.csr_array) -> sparse.csr_array:
        """Return the same edges between the renumbered nodes."""
        if self.order is None:
            return graph
        starts = np.zeros_like(graph.indptr)
        np.cumsum(np.diff(graph.indptr)[self.order], out=starts[1:])
        out = np.empty_like(graph.indices), np.empty_like(graph.data)
        inputs = graph.indptr, graph.indices, graph.data, self.order, self._places, starts
        run(_renumbered, len(self.order), *inputs, out=out, cost=10)
        renumbered = sparse.csr_array((out[1], out[0], starts), graph.shape)
        # SciPy would sort them later, and so spoil any other matrix that shares these indices.
        renumbered.sort_indices()
        return renumbered


def _rows(field: NDArray[Any], rows: Indices | None) -> NDArray[Any]:
    if rows is None:
        return field
    field, found = np.ascontiguousarray(field), np.empty(field.shape, field.dtype)
    # Checking the rows would make NumPy fill a buffer first.
    by_chunks(lambda own, out: field.take(own, 0, out, "clip"), rows, found)
    return found


@kernel
def _renumbered(
    start: int,
    stop: int,
    starts: Indices,
    columns: Indices,
    values: Floats,
    order: Indices,
    places: Indices,
    new_starts: Indices,
    new_columns: Indices,
    new_values: Floats,
) -> None:
    for i in range(start, stop):
        shift = starts[order[i]] - new_starts[i]
        for at in range(new_starts[i], new_starts[i + 1]):
            new_columns[at], new_values[at] = places[columns[at + shift]], values[at + shift]
