"""The rotation of each node, from those of the walls. Each dies away at the scale of its feature.

The walls' rotations have three parts: their mean, what is smooth along the walls, and the rough
rest. The edge Laplacian alone would carry them all alike to the far field, where a tiny rotation
moves a node far.
"""

from collections.abc import Callable, Sequence

import numpy as np

from morphfem._core.arrays import Floats, Indices, sum_rows
from morphfem._core.jit import for_each, kernel, run, threads_at_hand
from morphfem._core.memory import Room
from morphfem.constraints.linear import Constraints, Periodicity
from morphfem.mesh.graphs import edge_means, rows_of, with_values
from morphfem.mesh.numbering import Numbering
from morphfem.motion.methods.problem import Problem
from morphfem.motion.methods.reach import Reach, nearness
from morphfem.motion.methods.walls import Walls, rotation_constraints, wall_areas
from morphfem.solvers.stationary import Stationary
from morphfem.solvers.system import System

# In sizes of the walls: how far the rough part reaches, and the length that the rest is smooth on.
_ROUGH_REACH, _SMOOTHING = 1 / 20, 1.5 / 20
_SMOOTHING_CYCLES = 3
# A sharp edge, or a tiny body, keeps this fraction of its weight.
_LEAST_WEIGHT = 1e-4
# Of a node's couplings. With less, the matrix of a tiny body would be singular to round-off.
_LEAST_MASS = 1e-11


class RotationField:
    """The linear map from the rotation vectors of the walls to those of all nodes."""

    def __init__(
        self,
        problem: Problem,
        walls: Walls,
        parts: Indices,
        reach: Reach,
        numbering: Numbering,
        positions: Stationary,
        room: Room,
    ) -> None:
        """``parts`` has the part of the mesh that each wall node is in, which has its own mean.

        Fields are in the ``numbering``.
        """
        self._nodes, self._reach, self._room = numbering.nodes(walls.nodes), reach, room
        self.constraints = constraints = rotation_constraints(problem).renumbered(numbering)
        self._mean_axes = _common_axes(constraints, problem)
        # A planar rotation has one component, so one solve takes both parts.
        self._solver = positions.constrained(
            _doubled(constraints) if constraints.components == 1 else constraints
        )
        self._smoothing = _WallSmoothing(
            walls, problem, _SMOOTHING * reach.size, "direct" if positions.is_direct else "auto"
        )
        weights = self._smoothing.weights
        self.mean_weights: Floats = weights / np.maximum(np.bincount(parts, weights), 1e-300)[parts]
        self._parts, self._part_count = np.r_[parts, parts.max(initial=0)], parts.max(initial=0) + 1

    def __call__(self, at_walls: Floats, cycles: int, room: Floats | None) -> Floats:
        smooth = self._smoothing(at_walls)
        parts = [smooth, at_walls - smooth]
        if at_walls.shape[1] == 1:
            both = self._extended(np.hstack(parts), cycles, room)
            vectors, rough = both[:, :1].copy(), both[:, 1:].copy()
        else:
            vectors, rough = self._both(self._extended, parts, cycles, room)
        weighted = self.mean_weights[:, None] * at_walls
        means = sum_rows(self._parts[:-1], weighted, self._part_count) @ self._mean_axes
        run(_blend, len(rough), *self._blending, means, rough, out=(vectors,))
        return vectors

    def transposed(self, d_vectors: Floats, cycles: int, room: Floats) -> Floats:
        """``d_vectors`` is overwritten."""
        d_rough = np.empty_like(d_vectors)
        fields = d_vectors, d_rough
        sums = run(_blend_transposed, len(d_rough), *self._blending, self._part_count, out=fields)
        if d_vectors.shape[1] == 1:
            d_smooth, d_rough = np.hsplit(
                self._extended_transposed(np.hstack(fields), cycles, room), 2
            )
        else:
            d_smooth, d_rough = self._both(self._extended_transposed, fields, cycles, room)
        d_mean = (
            self.mean_weights[:, None] * (np.sum(sums, axis=0) @ self._mean_axes)[self._parts[:-1]]
        )
        return d_rough + self._smoothing.transposed(d_smooth - d_rough) + d_mean

    @property
    def _blending(self) -> tuple[Floats, Floats, Indices, Indices]:
        return self._reach.shares, self._reach.distances, self._reach.sources, self._parts

    def _both(
        self,
        extend: Callable[..., Floats],
        parts: Sequence[Floats],
        cycles: int,
        room: Floats | None,
    ) -> list[Floats]:
        """Threads wait for each other on every level of a cycle, but not if each has its own.

        That takes a second room, which pays only in a loop of moves.
        """
        if self._solver.is_exact or threads_at_hand() % 2 or not self._room.is_kept:
            return [extend(part, cycles, room) for part in parts]
        with self._room.lent() as other:
            return for_each(extend, parts, [cycles] * 2, [room, other])

    def _extended(self, values: Floats, cycles: int, room: Floats | None) -> Floats:
        constraints = self._solver.solver.system.constraints
        start = constraints.project_in_place(self._reach.from_sources(values))
        if constraints.ties:
            field = np.zeros_like(start)
            field[self._nodes] = values
            start += constraints.particular(field)
        else:
            start[self._nodes] = values
        return self._solver.corrected(None, start, cycles, room)

    def _extended_transposed(self, d_field: Floats, cycles: int, room: Floats) -> Floats:
        constraints = self._solver.solver.system.constraints
        d_start = self._solver.transposed(d_field, cycles, room)[1]
        d_values = constraints.particular_transposed(d_start)[self._nodes]
        return d_values + self._reach.to_sources(constraints.project_in_place(d_start))


class _WallSmoothing:
    """Averages values along each wall, over about ``length``, by one implicit step of diffusion.

    A node counts less where the wall itself would shrink if it were smoothed. So the rotation of a
    tab at a sharp edge hardly counts, as in the rigid motion that fits the wall best.
    """

    def __init__(self, walls: Walls, problem: Problem, length: float, solver: str) -> None:
        graph, points = walls.graph, problem.mesh.points[walls.nodes]
        areas = wall_areas(graph, problem.mesh.cell_dim)
        couplings = with_values(graph, -edge_means(graph, areas) * (length / graph.data) ** 2)
        least = -_LEAST_MASS * couplings.sum(axis=1)

        def diffuse_with(weights: Floats) -> None:
            self._masses = np.maximum(np.where(weights > 0, weights, 1.0), least)[:, None]
            free = Constraints(np.zeros(len(points), bool), 1)
            system = System(couplings, free, points, self._masses[:, 0])
            self._solver = Stationary.of(system, solver) if graph.nnz else None

        diffuse_with(areas)
        shrunk = self(points)
        lengths = np.linalg.norm(shrunk[rows_of(graph)] - shrunk[graph.indices], axis=1)
        weights = wall_areas(with_values(graph, lengths), problem.mesh.cell_dim) ** 2
        weights /= areas.clip(1e-300)
        diffuse_with(weights := weights + _LEAST_WEIGHT * areas)
        self.weights: Floats = weights

    def __call__(self, values: Floats) -> Floats:
        if self._solver is None:
            return values
        return self._solver.corrected(self._masses * values, values.copy(), _SMOOTHING_CYCLES)

    def transposed(self, gradient: Floats) -> Floats:
        if self._solver is None:
            return gradient
        d_load, d_start = self._solver.transposed(gradient, _SMOOTHING_CYCLES)
        return self._masses * d_load + d_start


def _doubled(scalar: Constraints) -> Constraints:
    """The same constraints on each of two components."""
    pairs = scalar.periodicity
    pairs = Periodicity(pairs.dependent, pairs.independent, np.tile(np.eye(2), (len(pairs), 1, 1)))
    return Constraints(scalar.dirichlet, 2, periodicity=pairs, ties=scalar.ties)


def _common_axes(constraints: Constraints, problem: Problem) -> Floats:
    """The projector onto the rotations that all sliding planes and periodic pairs allow."""
    if constraints.components == 1:
        return np.full((1, 1), float(len(problem.conditions.planes[0]) == 0))
    gaps = np.vstack(
        [np.eye(3) - constraints.projectors, np.eye(3) - constraints.periodicity.rotations]
    ).reshape(-1, 3)
    strengths, axes = np.linalg.eigh(gaps.T @ gaps)
    axes = axes[:, strengths < 1e-6]
    return axes @ axes.T


@kernel
def _blend(
    start: int,
    stop: int,
    shares: Floats,
    distances: Floats,
    sources: Indices,
    parts: Indices,
    means: Floats,
    rough: Floats,
    vectors: Floats,
) -> None:
    """``vectors`` come with the smooth part."""
    for i in range(start, stop):
        near, nearer = nearness(distances[i]), nearness(distances[i] / _ROUGH_REACH)
        for k in range(means.shape[1]):
            smooth = near * vectors[i, k] + (1 - near) * shares[i] * means[parts[sources[i]], k]
            vectors[i, k] = smooth + nearer * rough[i, k]


@kernel
def _blend_transposed(
    start: int,
    stop: int,
    shares: Floats,
    distances: Floats,
    sources: Indices,
    parts: Indices,
    count: int,
    d_vectors: Floats,
    d_rough: Floats,
) -> Floats:
    d_means = np.zeros((count, d_vectors.shape[1]))
    for i in range(start, stop):
        near, nearer = nearness(distances[i]), nearness(distances[i] / _ROUGH_REACH)
        for k in range(d_means.shape[1]):
            d_means[parts[sources[i]], k] += (1 - near) * shares[i] * d_vectors[i, k]
            d_vectors[i, k], d_rough[i, k] = near * d_vectors[i, k], nearer * d_vectors[i, k]
    return d_means
