"""How far the motion of the walls reaches: each node's nearest moved node, and its share of it."""

from dataclasses import dataclass

import numpy as np

from morphfem._core.arrays import Floats, Indices, Mask
from morphfem._core.jit import inline, kernel, run
from morphfem.constraints.linear import Constraints
from morphfem.mesh.numbering import Numbering
from morphfem.motion.methods.problem import Problem
from morphfem.solvers.base import LinearSolver

# The share of the moved walls in each node need not be accurate, only smooth.
_SHARE_TOLERANCE = 2e-2
# In sizes of the walls. A stretch that reached farther would be paid for by the largest cells.
_STRETCH_REACH = 1 / 5


@dataclass(frozen=True, eq=False)
class Reach:
    """How each node stands to the moved walls."""

    sources: Indices
    """Its nearest node on them, as a row of ``walls.nodes``; one more if it is joined to none."""
    distances: Floats
    """How far that is, in sizes of the walls."""
    shares: Floats
    """The harmonic field that is one on the moved walls and zero on the fixed ones."""
    size: float
    wall_count: int

    def from_sources(self, values: Floats) -> Floats:
        """Return each node's share of the value of its source."""
        field = np.empty((len(self.sources), values.shape[1]))
        values = np.vstack([values, np.zeros(values.shape[1])])
        run(_from_sources, len(field), self.sources, self.shares, values, out=(field,))
        return field

    def to_sources(self, field: Floats) -> Floats:
        """The transpose of ``from_sources``."""
        sums = run(_to_sources, len(field), self.sources, self.shares, field, self.wall_count + 1)
        return sum(sums[1:], sums[0])[:-1]

    def near_shares(self) -> Floats:
        """Return the shares, made to die away near the walls, as their stretch does."""
        shares = np.empty_like(self.shares)
        run(_near_shares, len(shares), self.shares, self.distances, out=(shares,), cost=0.3)
        return shares


def reach_of(
    problem: Problem,
    walls: Indices,
    still: Mask,
    nearest: tuple[Indices, Floats],
    numbering: Numbering,
    solver: LinearSolver,
) -> Reach:
    """``nearest`` has the node of the ``walls`` that is nearest to each node, and its distance.

    The ``solver`` and the result are in the ``numbering``, and the rest is in the mesh's own.
    """
    sources, distances = map(numbering.inward, nearest)
    shares = np.isfinite(distances).astype(float)
    if still.any():
        periodicity, ties = problem.constraints.periodicity.scalar(), problem.constraints.ties
        scalar = Constraints(problem.held, 1, periodicity=periodicity, ties=ties).renumbered(
            numbering
        )
        start = scalar.particular(numbering.inward(still)[:, None].astype(float))
        shares *= (
            1 - solver.constrained(scalar).solve(start=start, tolerance=_SHARE_TOLERANCE)[:, 0]
        )
    rows = np.full(len(shares), len(walls), np.int32)
    rows[walls] = np.arange(len(walls))
    spread = problem.mesh.points[walls].var(axis=0).sum() if len(walls) else 0.0
    size = 3 * np.sqrt(spread) or 1.0
    return Reach(rows[sources], (distances / size).astype(np.float32), shares, size, len(walls))


@inline
def nearness(distance: float) -> float:
    return 1 / (1 + np.float64(distance) ** 2)


@kernel
def _near_shares(start: int, stop: int, shares: Floats, distances: Floats, near: Floats) -> None:
    for i in range(start, stop):
        near[i] = shares[i] * nearness(distances[i] / _STRETCH_REACH)


@kernel
def _from_sources(
    start: int, stop: int, sources: Indices, shares: Floats, values: Floats, field: Floats
) -> None:
    for i in range(np.uint64(start), np.uint64(stop)):
        source, share = np.uint64(sources[i]), shares[i]
        for k in range(3):
            if k < values.shape[1]:
                field[i, k] = share * values[source, k]


@kernel
def _to_sources(
    start: int, stop: int, sources: Indices, shares: Floats, field: Floats, count: int
) -> Floats:
    sums = np.zeros((count, field.shape[1]))
    for i in range(np.uint64(start), np.uint64(stop)):
        source, share = np.uint64(sources[i]), shares[i]
        for k in range(3):
            if k < field.shape[1]:
                sums[source, k] += share * field[i, k]
    return sums
