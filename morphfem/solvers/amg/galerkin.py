"""The matrices of a hierarchy, and their Galerkin product, row by row and on all threads.

SciPy's two products are serial, and the matrix between them is larger than the result.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from morphfem._core.arrays import Floats, Indices, require_32_bits
from morphfem._core.jit import for_each, kernel, run, run_spans, spans_for
from morphfem.mesh.graphs import with_values
from morphfem.solvers.system import unsigned_pattern

# Each part clears buffers as long as a row, so they are fewer than for other kernels.
_PARTS_FOR_THREAD = 4


@dataclass(frozen=True, eq=False)
class Rounded:
    """A symmetric matrix with single precision beside the diagonal, and double precision on it.

    The diagonal takes up what the rest of its row loses by rounding, so each row keeps its sum.
    That sum decides how a stack of thin cells moves, and is 1e-12 of its terms.
    """

    beside: sparse.csr_array
    """It may store zeros on the diagonal."""
    diagonal: Floats

    @staticmethod
    def of(matrix: sparse.csr_array, scale: float) -> "Rounded":
        """Round ``scale * matrix``. A row that has no diagonal entry sums to zero."""
        out = np.empty(matrix.nnz, np.float32), np.empty(matrix.shape[0])
        run(_rounded, len(out[1]), *unsigned_pattern(matrix), matrix.data, scale, out=out)
        return Rounded(with_values(matrix, out[0]), out[1])

    @property
    def arrays(self) -> tuple[Indices, Indices, Floats, Floats]:
        return *unsigned_pattern(self.beside), self.beside.data, self.diagonal

    def dense(self) -> Floats:
        return self.beside.toarray() + np.diag(self.diagonal)


def galerkin_product(matrix: Rounded, basis: sparse.csr_array) -> Rounded:
    """Return ``basis.T @ matrix @ basis``, with unsorted rows; ``basis`` has single precision."""
    size, left = basis.shape[1], basis.T.tocsr()
    inputs = (*unsigned_pattern(left), left.data, *matrix.arrays, *unsigned_pattern(basis))
    diagonal, cost = np.empty(size), matrix.beside.nnz / max(size, 1) / 10
    beside = matrix_by_rows(_rows, (size, size), *inputs, basis.data, out=(diagonal,), cost=cost)
    return Rounded(beside, diagonal)


def matrix_by_rows(
    rows: Callable[..., Any],
    shape: tuple[int, int],
    *inputs: Any,
    out: tuple[Any, ...] = (),
    cost: float,
) -> sparse.csr_array:
    """Return the matrix of a kernel that gives the columns and entries of some ``rows``.

    Its first output is the length of each row. The other arguments are those of ``run``.
    """
    starts = np.zeros(shape[0] + 1, np.int32)
    spans = spans_for(shape[0], cost, _PARTS_FOR_THREAD)
    parts = run_spans(rows, spans, *inputs, out=(starts[1:], *out))
    places = np.cumsum([0, *(len(columns) for columns, _ in parts)])
    require_32_bits(places[-1], "entries in a matrix")
    columns, entries = parts[0]
    if len(parts) > 1:
        columns, entries = np.empty(places[-1], np.uint32), np.empty(places[-1], entries.dtype)

        def move(k: int) -> None:
            own = slice(places[k], places[k + 1])
            columns[own], entries[own] = parts[k]
            parts[k] = None

        for_each(move, range(len(parts)))
    np.cumsum(starts, out=starts)
    return sparse.csr_array((entries, columns.view(np.int32), starts), shape)


@kernel
def _rounded(
    start: int,
    stop: int,
    starts: Indices,
    columns: Indices,
    entries: Floats,
    scale: float,
    beside: Floats,
    diagonal: Floats,
) -> None:
    for i in range(start, stop):
        total, rounded, has_diagonal = 0.0, 0.0, False
        for at in range(starts[i], starts[i + 1]):
            beside[at] = scale * entries[at] * (columns[at] != i)
            total, rounded = total + entries[at], rounded + beside[at]
            has_diagonal |= columns[at] == i
        diagonal[i] = scale * total * has_diagonal - rounded


@kernel
def _rows(
    start: int,
    stop: int,
    r_starts: Indices,
    r_columns: Indices,
    r_entries: Floats,
    starts: Indices,
    columns: Indices,
    entries: Floats,
    diagonal: Floats,
    p_starts: Indices,
    p_columns: Indices,
    p_entries: Floats,
    sizes: Indices,
    new_diagonal: Floats,
) -> tuple[Indices, Floats]:
    # Memory that is never written costs nothing, so these start large enough for most matrices.
    room = int(2.0 * len(entries) * (stop - start) / max(len(sizes), 1)) + len(sizes) + 1
    found, values = np.empty(room, np.uint32), np.empty(room, np.float32)
    # One row of the first product and one of the second, in full and as lists of columns. A
    # column is listed whenever its sum is zero, so it may come twice, and is then zero again.
    half, in_half = np.zeros(len(diagonal)), np.empty(len(entries) + len(starts), np.uint32)
    whole, in_whole = np.zeros(len(sizes)), np.empty(len(p_entries) + 1, np.uint32)
    one, end = np.uint64(1), np.uint64(0)
    for row in range(np.uint64(start), np.uint64(stop)):
        if end + len(sizes) >= len(found):
            found, values = np.concatenate((found, found)), np.concatenate((values, values))
        begin, count, size = end, np.uint64(0), np.uint64(0)
        for link in range(r_starts[row], r_starts[row + one]):
            i, weight = r_columns[link], np.float64(r_entries[link])
            in_half[count] = i
            count += np.uint64(half[i] == 0)
            half[i] += weight * diagonal[i]
            for at in range(starts[i], starts[i + one]):
                j = in_half[count] = columns[at]
                count += np.uint64(half[j] == 0)
                half[j] += weight * entries[at]
        for k in range(count):
            j = in_half[k]
            value, half[j] = half[j], 0.0
            if value != 0:
                for at in range(p_starts[j], p_starts[j + one]):
                    column = in_whole[size] = p_columns[at]
                    size += np.uint64(whole[column] == 0)
                    whole[column] += value * p_entries[at]
        own, lost, whole[row] = whole[row], 0.0, 0.0
        for k in range(size):
            column = found[end] = in_whole[k]
            value, whole[column] = whole[column], 0.0
            values[end] = value
            lost += value - values[end]
            end += np.uint64(value != 0)
        sizes[row], new_diagonal[row] = end - begin, own + lost
    return found[:end], values[:end]
