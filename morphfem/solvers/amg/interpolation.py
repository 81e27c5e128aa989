"""The classical interpolation of Ruge and Stüben, without its small weights.

The tests compare it with pyamg's, which is serial and compares every pair of entries in two rows.
"""

import numpy as np
from scipy import sparse

from morphfem._core.arrays import Floats, Indices, Mask
from morphfem._core.jit import kernel
from morphfem.solvers.amg.galerkin import Rounded, matrix_by_rows
from morphfem.solvers.system import unsigned_pattern

# Weights are multiples of the inverse of this, so that single precision holds them and their sum.
# A sum that missed 1 by round-off would strain the thinnest cells.
_STEPS = 2.0**23


def interpolation(
    matrix: Rounded, strong: sparse.csr_array, is_coarse: Mask, least: float
) -> sparse.csr_array:
    """Return the map from coarse nodes to all, in single precision.

    Weights below the fraction ``least`` of a row's largest would fill the coarse matrix. They are
    dropped, and the row keeps its sum.
    """
    count, numbers = len(is_coarse), np.cumsum(is_coarse, dtype=np.int32) - 1
    inputs = (*matrix.arrays, *unsigned_pattern(strong), is_coarse, numbers, least)
    shape = count, numbers[-1] + 1
    return matrix_by_rows(_weights, shape, *inputs, cost=matrix.beside.nnz / count)


@kernel
def _weights(
    start: int,
    stop: int,
    starts: Indices,
    columns: Indices,
    entries: Floats,
    diagonals: Floats,
    strong_starts: Indices,
    strong: Indices,
    is_coarse: Mask,
    numbers: Indices,
    least: float,
    sizes: Indices,
) -> tuple[Indices, Floats]:
    room, end = np.int64(strong_starts[stop] - strong_starts[start]) + stop - start, 0
    found, values = np.empty(room, np.uint32), np.empty(room, np.float32)
    # For the strong neighbours of the row at hand: their place from 1 on if coarse, else -1.
    places, weights = np.zeros(len(is_coarse), np.int32), np.empty(len(is_coarse) + 1)
    shared = np.empty(len(is_coarse) + 1, np.uint32)
    for i in range(start, stop):
        if is_coarse[i]:
            found[end], values[end], sizes[i] = numbers[i], 1.0, 1
            end += 1
            continue
        first, diagonal = np.int64(strong_starts[i]) - 1, diagonals[i]
        last = np.int64(strong_starts[i + 1]) - first
        for place in range(1, last):
            j = strong[first + place]
            places[j], weights[place] = place if is_coarse[j] else -1, 0.0
        for at in range(starts[i], starts[i + 1]):
            k, count, total = columns[at], np.uint64(0), 0.0
            if places[k] > 0:
                weights[places[k]] -= entries[at]
                continue
            if places[k] < 0:
                for other in range(starts[k], starts[k + 1]):
                    shared[count] = other
                    count += np.uint64((places[columns[other]] > 0) & (entries[other] < 0))
            for n in range(count):
                total += entries[shared[n]]
            for n in range(count):
                weights[places[columns[shared[n]]]] -= entries[at] / total * entries[shared[n]]
            if count == 0:
                diagonal += entries[at]
        most = total = kept = done = before = 0.0
        for place in range(1, last):
            most, total = max(most, weights[place]), total + weights[place]
            places[strong[first + place]] = 0
        for place in range(1, last):
            weights[place] *= weights[place] >= least * most and diagonal > 0
            kept += weights[place]
        for place in range(1, last):
            if weights[place] > 0:
                done += weights[place] * total / kept / diagonal
                after = np.rint(done * _STEPS) / _STEPS
                found[end], values[end] = numbers[strong[first + place]], after - before
                end, before = end + 1, after
                sizes[i] += 1
    return found[:end], values[:end]
