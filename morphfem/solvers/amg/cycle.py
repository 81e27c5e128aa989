"""A multigrid V-cycle that takes all components at once, on several threads.

pyamg's own cycle is serial, and takes one vector in double precision. This one reads each matrix
once on the way down and once on the way up, and works in the array of the load.
"""

from typing import Any

import numpy as np
from scipy import sparse

from morphfem._core.arrays import Floats, Indices, Mask, read_only
from morphfem._core.jit import for_each, inline, kernel, run
from morphfem._core.simd import WIDTH, add_row, add_scaled, load, store, widened, zeros
from morphfem.solvers.amg.levels import Hierarchy, Part

_LARGEST_DENSE = 300
_WEIGHTS = np.sqrt([[2, 3, 5], [7, 11, 13], [17, 19, 23]])
_ONE = np.uint64(1)
# A sweep changes between coarse and fine nodes after this many rows.
_BLOCK = 2048


class Cycle:
    """Approximates the inverse of a scalar matrix, for up to three components.

    The ``sliding`` rows of the original matrix keep to their ``projectors``, on every level.
    """

    def __init__(
        self, hierarchy: Hierarchy, precision: type, sliding: Indices, projectors: Floats
    ) -> None:
        self.hierarchy, size = hierarchy, projectors.shape[1]
        # The nodes of a plane have one projector, which a weighted sum of its entries identifies.
        keys = np.einsum("nij,ij->n", projectors, _WEIGHTS[:size, :size])
        _, firsts, numbers = np.unique(keys, return_index=True, return_inverse=True)
        padded = np.zeros((len(firsts) + 1, WIDTH, WIDTH))
        padded[0], padded[1:, :size, :size] = np.eye(WIDTH), projectors[firsts]
        count = len(hierarchy.levels[0].diagonal)
        slots = np.zeros(count, np.uint8 if len(padded) <= 256 else np.uint32)
        slots[sliding] = numbers + 1
        self._slots = [read_only(slots)]
        """For each level, which projector each row has."""
        for level in hierarchy.levels[:-1]:
            self._slots.append(read_only(self._slots[-1].compress(level.is_coarse)))
        self._projectors = read_only(padded.reshape(-1, WIDTH).astype(precision))
        self._inverse = self._dense_inverse(padded, self._slots[-1])

    def array(self, room: Floats | None) -> Floats:
        """Return the array for all levels' vectors, of which the first rows are for the load.

        New memory costs about as much as a sweep, so one block serves the way down and up.
        """
        sizes = np.array([len(slots) for slots in self._slots] + [0])
        rows = (np.cumsum(sizes)[1:] + sizes[:-1]).max()
        if room is not None and len(room) >= rows * WIDTH:
            return room[: rows * WIDTH].reshape(rows, WIDTH)
        return np.empty((rows, WIDTH), self._projectors.dtype)

    def __call__(self, array: Floats, depth: int = 0) -> None:
        """Replace the load at the start of ``array`` by the answer to it."""
        level, is_last = self.hierarchy.levels[depth], depth + 1 == len(self._slots)
        x, rest = array[: len(level.diagonal)], array[len(level.diagonal) :]
        if is_last and self._inverse is not None:
            x[:] = (self._inverse @ x.ravel()).reshape(x.shape)
            return
        parts, up, diagonal = level.parts, level.interpolation, level.diagonal
        allowed, sweep = (self._slots[depth], self._projectors), (level.is_coarse, diagonal)
        size = 0 if is_last else len(self._slots[depth + 1])
        coarse, work = rest[:size], rest[size : size + len(x)]

        def restrict(part: Part) -> Floats:
            pulls = np.empty((len(part.across[0]), WIDTH), x.dtype)
            _pulls(*part.across, x, pulls, work)
            _restrict(
                part.start, part.stop, *part.coarse, *up, level.is_coarse, *allowed, work, coarse
            )
            return pulls

        def sweep_back(part: Part, pulls: Floats) -> None:
            _add_pulls(*part.across, pulls, work, x)
            _backward(*_rows_of(part), *sweep, *allowed, work, x)

        for_each(lambda part: _forward(*_rows_of(part), *sweep, *allowed, x, work), parts)
        pulls = for_each(restrict, parts)
        if not is_last:
            across = level.restriction_across
            run(_add_rows, len(across[0]), *across, work, out=(coarse,), cost=3)
            self(rest, depth + 1)
        for_each(
            lambda part: _interpolate(
                part.start, part.stop, part.coarse[0], *up, *sweep, *allowed, coarse, work, x
            ),
            parts,
        )
        for_each(sweep_back, parts, pulls)

    def _dense_inverse(self, projectors: Floats, slots: Indices) -> Floats | None:
        """Invert the coarsest matrix; one that could not be coarsened is only smoothed."""
        if len(slots) > _LARGEST_DENSE:
            return None
        matrix = self.hierarchy.coarsest
        roots = np.outer(*[np.sqrt(matrix.diagonal)] * 2)
        scaled = np.kron(matrix.dense() / roots, np.eye(WIDTH))
        allowed = sparse.block_diag(projectors[slots]).toarray()
        scaled = allowed @ (scaled + scaled.T) @ allowed / 2
        return np.linalg.pinv(scaled, rcond=1e-14, hermitian=True) / np.kron(
            roots, np.ones((WIDTH, WIDTH))
        )


def _rows_of(part: Part) -> tuple[Any, ...]:
    return part.start, part.stop, part.coarse[1] - part.coarse[0], part.lag, *part.within


@inline
def _block(start: int, stop: int, first: int) -> tuple[int, int]:
    return max(first, start), min(first + _BLOCK, stop)


@inline
def _put(y: Floats, i: int, value: Any, slots: Indices, projectors: Floats) -> Any:
    """Store and return the allowed part of ``value``."""
    store(y, i, value)
    if slots[i]:
        value = zeros(y)
        for lane in range(3):
            value = add_scaled(value, y[i, lane], load(projectors, WIDTH * slots[i] + lane))
        store(y, i, value)
    return value


@inline
def _add_to_columns(
    begin: int, end: int, columns: Indices, entries: Floats, value: Any, y: Floats
) -> None:
    for at in range(begin, end):
        store(y, columns[at], add_scaled(load(y, columns[at]), widened(entries[at]), value))


@kernel
def _forward(
    start: int,
    stop: int,
    coarse_count: int,
    lag: int,
    starts: Indices,
    columns: Indices,
    entries: Floats,
    is_coarse: Mask,
    diagonal: Floats,
    slots: Indices,
    projectors: Floats,
    x: Floats,
    residual: Floats,
) -> None:
    """A Gauss-Seidel sweep from zero. Its residual is the pull of the nodes that come later.

    The fine nodes follow the coarse ones by ``lag`` rows, while those are still in the cache.
    """
    k, other = np.uint64(0), np.uint64(coarse_count)
    for first in range(start, stop + lag, _BLOCK):
        for wanted in (True, False):
            low, high = _block(start, stop, first if wanted else first - lag)
            for i in range(np.uint64(low), np.uint64(max(low, high))):
                if is_coarse[i] == wanted:
                    begin, end, k = starts[k], starts[k + _ONE], k + _ONE
                    force = add_row(load(x, i), begin, end, columns, entries, x)
                    value = add_scaled(zeros(x), 1 / diagonal[i], force)
                    value = _put(x, i, value, slots, projectors)
                    store(residual, i, zeros(x))
                    _add_to_columns(begin, end, columns, entries, value, residual)
            k, other = other, k


@kernel
def _pulls(
    rows: Indices,
    starts: Indices,
    columns: Indices,
    entries: Floats,
    x: Floats,
    pulls: Floats,
    y: Floats,
) -> None:
    """Store the product of some rows with ``x``, and add it to ``y``."""
    for k in range(len(rows)):
        pull = add_row(zeros(x), starts[k], starts[k + 1], columns, entries, x)
        store(pulls, k, pull)
        store(y, rows[k], add_scaled(load(y, rows[k]), 1.0, pull))


@kernel
def _add_rows(
    start: int,
    stop: int,
    rows: Indices,
    starts: Indices,
    columns: Indices,
    entries: Floats,
    x: Floats,
    y: Floats,
) -> None:
    for k in range(start, stop):
        store(y, rows[k], add_row(load(y, rows[k]), starts[k], starts[k + 1], columns, entries, x))


@kernel
def _restrict(
    start: int,
    stop: int,
    low: int,
    high: int,
    starts: Indices,
    columns: Indices,
    entries: Floats,
    is_coarse: Mask,
    slots: Indices,
    projectors: Floats,
    residual: Floats,
    coarse: Floats,
) -> None:
    """Gather a part's residual at its own coarse nodes, which no other thread writes to."""
    for j in range(low, high):
        store(coarse, j, zeros(coarse))
    own = low
    for i in range(np.uint64(start), np.uint64(stop)):
        value = load(residual, i)
        if slots[i]:
            value = _put(residual, i, value, slots, projectors)
        if is_coarse[i]:
            store(coarse, own, add_scaled(load(coarse, own), 1.0, value))
            own += 1
        for at in range(starts[i], starts[i + _ONE]):
            if low <= columns[at] < high:
                store(
                    coarse, columns[at], add_scaled(load(coarse, columns[at]), entries[at], value)
                )


@kernel
def _interpolate(
    start: int,
    stop: int,
    own: int,
    starts: Indices,
    columns: Indices,
    entries: Floats,
    is_coarse: Mask,
    diagonal: Floats,
    slots: Indices,
    projectors: Floats,
    coarse: Floats,
    correction: Floats,
    x: Floats,
) -> None:
    """Also turn ``x`` back into the forces that it came from, which hold the load."""
    for i in range(np.uint64(start), np.uint64(stop)):
        if is_coarse[i]:
            value, own = load(coarse, own), own + 1
        else:
            value = add_row(zeros(x), starts[i], starts[i + _ONE], columns, entries, coarse)
        _put(correction, i, value, slots, projectors)
        store(x, i, add_scaled(zeros(x), diagonal[i], load(x, i)))


@kernel
def _add_pulls(
    rows: Indices,
    starts: Indices,
    columns: Indices,
    entries: Floats,
    pulls: Floats,
    correction: Floats,
    x: Floats,
) -> None:
    """Add the pull of other parts: the stored one of their first sweep, and of the correction."""
    for k in range(len(rows)):
        pull = add_row(load(pulls, k), starts[k], starts[k + 1], columns, entries, correction)
        store(x, rows[k], add_scaled(load(x, rows[k]), 1.0, pull))


@kernel
def _backward(
    start: int,
    stop: int,
    coarse_count: int,
    lag: int,
    starts: Indices,
    columns: Indices,
    entries: Floats,
    is_coarse: Mask,
    diagonal: Floats,
    slots: Indices,
    projectors: Floats,
    correction: Floats,
    x: Floats,
) -> None:
    """The transposed sweep. ``x`` gathers the forces on a node until its turn comes."""
    k, other = np.uint64(stop - start), np.uint64(coarse_count)
    for first in range(stop + lag - _BLOCK, start - _BLOCK, -_BLOCK):
        for wanted in (False, True):
            low, high = _block(start, stop, first if wanted else first - lag)
            for row in range(high - 1, low - 1, -1):
                i = np.uint64(row)
                if is_coarse[i] == wanted:
                    begin, end, k = starts[k - _ONE], starts[k], k - _ONE
                    force = add_row(load(x, i), begin, end, columns, entries, correction)
                    value = add_scaled(zeros(x), 1 / diagonal[i], force)
                    value = _put(x, i, value, slots, projectors)
                    _add_to_columns(begin, end, columns, entries, value, x)
            k, other = other, k
