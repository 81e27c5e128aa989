"""The levels of a multigrid hierarchy, stored as the cycle reads them.

The rows of a level are in parts, which threads sweep side by side. A sweep takes a part's coarse
nodes first, which leaves least for the next level. An entry within a part is stored once, in the
row that is swept later.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from morphfem._core.arrays import Floats, Indices, Mask, mask_of, read_only
from morphfem._core.jit import kernel, meanwhile, run_spans
from morphfem._core.memory import release_memory
from morphfem._core.simd import stored, widened
from morphfem.solvers.amg.coarsening import Coarsening
from morphfem.solvers.amg.galerkin import Rounded
from morphfem.solvers.system import unsigned_pattern

# Entries this far below both their diagonals change the smoothing too little to be worth reading.
# The second limit is for two-digit entries; it would cost conjugate gradients two more iterations.
_NEGLIGIBLE, _NEGLIGIBLE_IF_NARROW = 0.005, 0.01
_LEAST_ROWS_FOR_PART = 8000

Rows = tuple[Indices, Indices, Indices, Floats]
"""Some rows of a matrix: their numbers, where each starts, the columns, and the entries."""


@dataclass(frozen=True, eq=False)
class Part:
    """The nodes from ``start`` to ``stop``. Its rows have the entries of minus the matrix."""

    start: int
    stop: int
    within: tuple[Indices, Indices, Floats]
    """The rows in the order of the sweep, with the columns that are swept before each."""
    across: Rows
    """The rows that have columns in other parts, with those."""
    coarse: tuple[int, int]
    """Where its coarse nodes start and stop on the next level."""
    lag: int
    """No fine node reads a coarse one that is more rows ahead than this."""


@dataclass(frozen=True, eq=False)
class Level:
    parts: list[Part]
    """The one with most entries comes first, so that the threads finish together."""
    diagonal: Floats
    is_coarse: Mask
    interpolation: tuple[Indices, Indices, Floats]
    """From the next level to the fine nodes: the starts of the rows, columns and entries."""
    restriction_across: Rows
    """The transpose of those of its entries whose two nodes are in different parts."""


@dataclass(frozen=True, eq=False)
class Hierarchy:
    levels: list[Level]
    coarsest: Rounded


def hierarchy(coarsenings: Iterator[Coarsening], parts: int, is_narrow: bool) -> Hierarchy:
    """Store each level while the next is found, so that only two full matrices exist at a time.

    The sweeps need only two digits of an entry. If it ``is_narrow``, they get it as a bfloat16.
    """
    # The level that waits is in a list, so that ``store`` can drop the last reference to it.
    levels, steps = list[Level](), [next(coarsenings)]
    nodes = len(steps[0].is_coarse)

    def store() -> None:
        levels.append(_level(steps.pop(), parts, is_narrow))
        release_memory(nodes)

    while steps[0].is_coarse.any():
        steps.append(meanwhile(len(steps[0].is_coarse), partial(next, coarsenings), store)[0])
    coarsest = steps[0].matrix
    store()
    return Hierarchy(levels, coarsest)


def _level(step: Coarsening, most_parts: int, is_narrow: bool) -> Level:
    is_coarse, count = step.is_coarse, len(step.is_coarse)
    # Two or four threads cannot share five parts evenly.
    size = min(most_parts, 1 << max((count // _LEAST_ROWS_FOR_PART).bit_length() - 1, 0))
    spans, diagonal = [count * k // size for k in range(size + 1)], np.empty(count)
    bounds = [int(np.count_nonzero(is_coarse[:span])) for span in spans]
    like = np.empty(0, np.uint16 if is_narrow else np.float32)
    found = run_spans(_split, spans, *step.matrix.arrays, is_coarse, like, out=(diagonal,))
    parts = [
        Part(spans[k], spans[k + 1], _kept(within), _kept(across), (bounds[k], bounds[k + 1]), lag)
        for k, (within, across, lag) in enumerate(found)
    ]
    del found
    # A coarse node takes its own value, which needs no entry.
    starts, columns = unsigned_pattern(step.interpolation)
    is_kept = ~mask_of(len(columns), starts[:-1].compress(is_coarse))
    starts = starts.copy()
    starts[1:] -= np.cumsum(is_coarse, dtype=np.uint32)
    up = _kept((starts, columns[is_kept], step.interpolation.data[is_kept]))
    across = _across(up[0], up[1], up[2], parts)
    parts.sort(key=lambda part: -len(part.within[1]))
    return Level(parts, read_only(diagonal), is_coarse, up, across)


def _across(starts: Indices, columns: Indices, entries: Floats, parts: list[Part]) -> Rows:
    found = []
    for part in parts:
        first, (low, high) = int(starts[part.start]), part.coarse
        own = columns[first : starts[part.stop]]
        found.append(first + np.flatnonzero((own < low) | (own >= high)))
    places = np.concatenate(found).astype(np.uint32)
    rows, numbers = np.unique(columns[places], return_inverse=True)
    nodes = np.searchsorted(starts, places, "right") - 1
    matrix = sparse.csr_array((entries[places], (numbers, nodes)), (len(rows), len(starts)))
    return _kept((rows, *unsigned_pattern(matrix), matrix.data))


def _kept(arrays: tuple[Any, ...]) -> Any:
    """Copy what kernels return, which are the beginnings of larger arrays."""
    return tuple(read_only(array.copy()) for array in arrays)


@kernel
def _split(
    start: int,
    stop: int,
    starts: Indices,
    columns: Indices,
    entries: Floats,
    diagonal: Floats,
    is_coarse: Mask,
    like: Any,
    lumped: Floats,
) -> tuple[Any, Any, int]:
    """Return a part's rows within and across, and its lag. The diagonal gets what they lack."""
    size, room = stop - start, np.int64(starts[stop] - starts[start]) + 1
    rows, marks = np.empty(size, np.uint32), np.zeros((2, size + 1), np.uint32)
    found, values = np.empty((2, room), np.uint32), np.empty((2, room), like.dtype)
    least = _NEGLIGIBLE_IF_NARROW if like.itemsize == 2 else _NEGLIGIBLE
    count = others = within = across = lag = 0
    for wanted in (True, False):
        for i in range(start, stop):
            if is_coarse[i] != wanted:
                continue
            total, first = diagonal[i], across
            for at in range(starts[i], starts[i + 1]):
                j, entry = np.int64(columns[at]), entries[at]
                counts = abs(entry) > least * min(diagonal[i], diagonal[columns[at]])
                pull = stored(-entry, like.dtype.type(0))
                total += entry + np.float64(widened(pull)) * counts
                if start <= j < stop:
                    is_earlier = j - size * is_coarse[columns[at]] < i - size * wanted
                    found[0, within], values[0, within] = j, pull
                    within += counts & is_earlier
                    lag = max(lag, (j - i) * (counts & is_earlier))
                elif counts:
                    found[1, across], values[1, across] = j, pull
                    across += 1
            lumped[i] = max(total, diagonal[i] / 2)
            marks[0, count + 1], count = within, count + 1
            if across > first:
                rows[others], marks[1, others + 1], others = i, across, others + 1
    return (
        (marks[0], found[0, :within], values[0, :within]),
        (rows[:others], marks[1, : others + 1], found[1, :across], values[1, :across]),
        lag,
    )
