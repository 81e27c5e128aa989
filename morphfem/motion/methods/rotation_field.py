"""The rotation of each node, from those of the walls. Each dies away at the scale of its feature.

The walls' rotations have three parts: their mean, what is smooth along the walls, and the rough
rest. The edge Laplacian alone would carry them all alike to the far field, where a tiny rotation
moves a node far.
"""

import numpy as np
from scipy import sparse

from morphfem._core.arrays import Floats
from morphfem._core.jit import kernel, run
from morphfem.constraints.linear import Constraints, Periodicity
from morphfem.mesh.graphs import edge_means, rows_of, with_values
from morphfem.mesh.lengths import shortest_edges
from morphfem.motion.methods.problem import Problem
from morphfem.motion.methods.reach import Reach, nearness
from morphfem.motion.methods.walls import Walls, rotation_constraints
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

    def __init__(self, problem: Problem, walls: Walls, reach: Reach, positions: Stationary) -> None:
        self._nodes, self._reach = walls.nodes, reach
        self.constraints = constraints = rotation_constraints(problem)
        self._mean_axes = _common_axes(constraints, problem)
        # A planar rotation has one component, so one solve takes both parts.
        self._solver = positions.constrained(
            _doubled(constraints) if constraints.components == 1 else constraints
        )
        self._smoothing = _WallSmoothing(
            walls, problem, _SMOOTHING * reach.size, "direct" if positions.is_direct else "auto"
        )
        self.mean_weights = self._smoothing.mean_weights

    def __call__(self, at_walls: Floats, cycles: int, room: Floats | None) -> Floats:
        smooth, reach = self._smoothing(at_walls), self._reach
        parts = [smooth, at_walls - smooth]
        if at_walls.shape[1] == 1:
            both = self._extended(np.hstack(parts), cycles, room)
            vectors, rough = both[:, :1].copy(), both[:, 1:].copy()
        else:
            vectors, rough = (self._extended(part, cycles, room) for part in parts)
        mean = self._mean_axes @ (self.mean_weights @ at_walls)
        run(_blend, len(rough), reach.shares, reach.distances, mean, rough, out=(vectors,))
        return vectors

    def transposed(self, d_vectors: Floats, cycles: int) -> Floats:
        """``d_vectors`` is overwritten."""
        reach, d_rough = self._reach, np.empty_like(d_vectors)
        fields = d_vectors, d_rough
        sums = run(_blend_transposed, len(d_rough), reach.shares, reach.distances, out=fields)
        if d_vectors.shape[1] == 1:
            d_smooth, d_rough = np.hsplit(self._extended_transposed(np.hstack(fields), cycles), 2)
        else:
            d_smooth, d_rough = (self._extended_transposed(field, cycles) for field in fields)
        d_mean = np.outer(self.mean_weights, self._mean_axes @ np.sum(sums, axis=0))
        return d_rough + self._smoothing.transposed(d_smooth - d_rough) + d_mean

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

    def _extended_transposed(self, d_field: Floats, cycles: int) -> Floats:
        constraints = self._solver.solver.system.constraints
        d_start = self._solver.transposed(d_field, cycles)[1]
        d_values = constraints.particular_transposed(d_start)[self._nodes]
        return d_values + self._reach.to_sources(constraints.project_in_place(d_start))


class _WallSmoothing:
    """Averages values along each wall, over about ``length``, by one implicit step of diffusion.

    A node counts by the area that it has on the smoothed wall. So the rotation of a tab at a sharp
    edge counts for as little as it does in the rigid motion that fits the wall best.
    """

    def __init__(self, walls: Walls, problem: Problem, length: float, solver: str) -> None:
        graph, points = walls.graph, problem.mesh.points[walls.nodes]
        areas = _areas(graph, problem.mesh.cell_dim)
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
        weights = _areas(with_values(graph, lengths), problem.mesh.cell_dim)
        diffuse_with(weights := weights + _LEAST_WEIGHT * areas)
        self.mean_weights: Floats = weights / (weights.sum() or 1)

    def __call__(self, values: Floats) -> Floats:
        if self._solver is None:
            return values
        return self._solver.corrected(self._masses * values, values.copy(), _SMOOTHING_CYCLES)

    def transposed(self, gradient: Floats) -> Floats:
        if self._solver is None:
            return gradient
        d_load, d_start = self._solver.transposed(gradient, _SMOOTHING_CYCLES)
        return self._masses * d_load + d_start


def _areas(graph: sparse.csr_array, cell_dim: int) -> Floats:
    """About the fraction of the walls that each of their nodes stands for."""
    sizes = graph.sum(axis=1)
    if cell_dim == 3:
        sizes = sizes * np.minimum(shortest_edges(graph), sizes)
    return sizes / (sizes.sum() or 1)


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
    mean: Floats,
    rough: Floats,
    vectors: Floats,
) -> None:
    """``vectors`` come with the smooth part."""
    for i in range(start, stop):
        near, nearer = nearness(distances[i]), nearness(distances[i] / _ROUGH_REACH)
        for k in range(len(mean)):
            smooth = near * vectors[i, k] + (1 - near) * shares[i] * mean[k]
            vectors[i, k] = smooth + nearer * rough[i, k]


@kernel
def _blend_transposed(
    start: int, stop: int, shares: Floats, distances: Floats, d_vectors: Floats, d_rough: Floats
) -> Floats:
    d_mean = np.zeros(d_vectors.shape[1])
    for i in range(start, stop):
        near, nearer = nearness(distances[i]), nearness(distances[i] / _ROUGH_REACH)
        for k in range(len(d_mean)):
            d_mean[k] += (1 - near) * shares[i] * d_vectors[i, k]
            d_vectors[i, k], d_rough[i, k] = near * d_vectors[i, k], nearer * d_vectors[i, k]
    return d_mean
