"""Classical coarsening of a scalar matrix, by pyamg, that keeps sliding planes on every level."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from morphfem._core.arrays import Floats, Indices, Mask
from morphfem._core.jit import kernel
from morphfem.solvers.amg.galerkin import Rounded, galerkin_product, matrix_by_rows
from morphfem.solvers.amg.interpolation import interpolation

_COARSEST = 40
# Connections and weights count above these fractions of the largest in their row. Lower values fill
# the coarse matrices of thin hexahedra and save no iteration; from 0.5 on, iterations grow.
_STRONG, _LEAST_WEIGHT = 0.4, 0.3


@dataclass(frozen=True, eq=False)
class Coarsening:
    """A matrix, and the step to the next coarser one; the coarsest has no coarse nodes."""

    matrix: Rounded
    interpolation: sparse.csr_array
    is_coarse: Mask


def coarsenings(
    matrix: Rounded, blocked: Indices, second_pass: bool = True
) -> Iterator[Coarsening]:
    """Yield the levels, finest first. ``blocked`` counts each node's blocked directions.

    A sliding node is interpolated only from nodes that are constrained as much. A coarse field
    that obeys the constraints then gives a fine one that does, and one hierarchy serves both the
    components that slide and the one that is held.

    The ``second_pass`` gives strongly connected fine nodes a common coarse one, which thin cells
    need. It doubles the cost of the hierarchy of a tetrahedral mesh.
    """
    while (count := len(blocked)) > _COARSEST:
        is_cut, cost = np.zeros(count, bool), matrix.beside.nnz / count / 5
        strong = matrix_by_rows(
            _strong, (count, count), *matrix.arrays[:3], blocked, out=(is_cut,), cost=cost
        )
        is_coarse = _splitting(strong, second_pass)
        is_coarse[is_cut] |= ~(strong[is_cut] @ is_coarse)
        if not 0 < is_coarse.sum() < 0.95 * count:
            break
        up = interpolation(matrix, strong, is_coarse, _LEAST_WEIGHT)
        del strong
        yield Coarsening(matrix, up, is_coarse)
        matrix, blocked = galerkin_product(matrix, up), blocked[is_coarse]

    yield Coarsening(matrix, sparse.csr_array((count, 0), dtype=np.float32), np.zeros(count, bool))


def _splitting(strong: sparse.csr_array, second_pass: bool) -> Mask:
    """Return the coarse nodes. pyamg's ``RS`` takes twice as long, to remove a diagonal first."""
    # pyamg is slow to import, and small meshes never need it.
    from pyamg import amg_core

    count, others = strong.shape[0], strong.T.tocsr()
    influence, splitting = np.zeros((2, count), np.int32)
    pattern = count, strong.indptr, strong.indices
    amg_core.rs_cf_splitting(*pattern, others.indptr, others.indices, influence, splitting)
    if second_pass:
        amg_core.rs_cf_splitting_pass2(*pattern, splitting)
    return splitting == 1


@kernel
def _strong(
    start: int,
    stop: int,
    starts: Indices,
    columns: Indices,
    entries: Floats,
    blocked: Indices,
    sizes: Indices,
    is_cut: Mask,
) -> tuple[Indices, Mask]:
    found, end = np.empty(np.int64(starts[stop] - starts[start]) + 1, np.uint32), np.uint64(0)
    for i in range(start, stop):
        most, begin = np.float32(0), end
        for at in range(starts[i], starts[i + 1]):
            most = min(most, entries[at])
        for at in range(starts[i], starts[i + 1]):
            found[end], is_strong = columns[at], entries[at] < _STRONG * most
            if blocked[i] and is_strong and blocked[columns[at]] < blocked[i]:
                is_cut[i], is_strong = True, False
            end += np.uint64(is_strong)
        sizes[i] = end - begin
    return found[:end], np.ones(end, np.bool_)
