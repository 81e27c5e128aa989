"""The curved surfaces of a problem, as its sliding nodes see them."""

import math
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from morphfem._core.arrays import (
    Floats,
    Indices,
    in_3d,
    mask_of,
    outer_products,
    transformed_rows,
    unit,
)
from morphfem.constraints.extrapolation import Extrapolation
from morphfem.constraints.linear import PARALLEL, Constraints, block_matrix, blocking
from morphfem.constraints.rounding import Rounding
from morphfem.constraints.surface import Projection
from morphfem.mesh.graphs import graph_laplacian, with_values
from morphfem.motion.methods.problem import Problem
from morphfem.solvers.base import LinearSolver
from morphfem.solvers.system import System

# Wall layers are the nodes within this fraction of the longest edge of a moved node.
_LAYERS = 0.2
# Turned planes are rounded to this many steps for each component, about a degree.
_DIRECTIONS = 32


class SlidingConstraint:
    """Arrays have one row for each of ``nodes``, the free nodes of the slip surface."""

    def __init__(
        self, problem: Problem, earlier: "tuple[SlidingConstraint, Projection] | None" = None
    ) -> None:
        """``earlier`` is a constraint with other tangent planes, and where its nodes got to."""
        assert problem.conditions.surface is not None
        self.problem, self._surface = problem, problem.conditions.surface
        constraints, dim = problem.constraints, problem.mesh.dim
        self._extrapolation: Extrapolation = (
            earlier[0]._extrapolation if earlier else Extrapolation(self._surface.features)
        )
        self._rounding = Rounding(self._surface, problem.sizes)
        self._start = earlier[1] if earlier else self._surface.origin
        self._free = ~constraints.independent.dirichlet[self._surface.nodes]
        self._moved = problem.driven[self._surface.nodes] & ~self._free
        self.nodes: Indices = self._surface.nodes[self._free]
        self._rows = np.arange(len(self.nodes))
        tangents = constraints.projectors[np.searchsorted(constraints.sliding, self.nodes)]
        self._blocked = np.eye(dim) - tangents
        row = np.full(len(problem.mesh.points), -1)
        row[self.nodes] = self._rows
        # A node may lie on a sliding plane too, which must keep it.
        (on_planes, normals), guided = problem.conditions.planes, problem.conditions.guided.blocked
        on_planes, normals = np.r_[on_planes, guided[0]], np.r_[normals, guided[1]]
        self._planar = np.zeros_like(tangents)
        np.add.at(self._planar, row[on_planes][row[on_planes] >= 0], normals[row[on_planes] >= 0])
        periodicity = constraints.periodicity
        both = (row[periodicity.dependent] >= 0) & (row[periodicity.independent] >= 0)
        independent, rotations = self._rows.copy(), np.tile(np.eye(dim), (len(self.nodes), 1, 1))
        independent[row[periodicity.dependent[both]]] = row[periodicity.independent[both]]
        rotations[row[periodicity.dependent[both]]] = periodicity.rotations[both]
        # Normal offsets have no part across a plane, to the last bit.
        is_projector = np.abs(self._planar @ self._planar - self._planar).max(axis=(1, 2)) < 1e-9
        across = self._planar.copy()
        across[~is_projector] = (
            np.linalg.pinv(across[~is_projector], PARALLEL, True) @ across[~is_projector]
        )
        self._within = within = np.eye(dim) - across
        self._matching = block_matrix(
            self._rows, independent, within @ rotations, (len(independent),) * 2
        )
        self._layers: tuple[Indices, Floats] = (
            earlier[0]._layers if earlier else self._wall_layers()
        )

    def blocked(self, vectors: Floats, matched: bool = True) -> Floats:
        """Return the parts that a method cannot choose; periodic partners take one value."""
        parts = transformed_rows(self._blocked, vectors)
        return self._matched(parts) if matched else parts

    def with_offsets(self, field: Floats, offsets: Floats) -> Floats:
        """Return a prescribed field with these normal offsets; what ``Along`` prescribes stays."""
        field, own = field.copy(), field[self.nodes]
        field[self.nodes] = offsets + (own - transformed_rows(self._within, own))
        return field

    def spread(self, field: Floats) -> Floats:
        """Guess the displacements from the prescribed ones, by a Laplacian on the surface."""
        if self._surface_solver is None:
            return 0 * field[self.nodes]
        start = field[self._surface.nodes] * ~self._free[:, None]
        return self._surface_solver.solve(start=start, tolerance=1e-6)[self._free]

    def offsets(self, end: Floats) -> tuple[Floats, sparse.csr_array]:
        """Return how far each node is to stay off the surface, and the derivative by ``end``.

        A moved node on the true surface misses the one through the nodes by far more than the
        height of a wall layer. The layers beside it have to miss it by as much.
        """
        points, (sources, weights) = self.problem.mesh.points, self._layers
        shape = (len(self.nodes), len(points))
        gaps, normals = self._gaps(
            (points[sources] - points[self.nodes] + end[sources]) * (weights > 0)
        )
        carried = block_matrix(self._rows, sources, weights[:, :, None] * normals, shape)
        return -weights * gaps, carried

    def correction(self, displacements: Floats, offsets: Floats) -> tuple[Floats, Floats]:
        """Return the change of offsets that closes the gaps, and the normal projectors there."""
        gaps, normals = self._gaps(displacements - offsets)
        return self._matched(transformed_rows(self._closing_map(normals), gaps)), normals

    def slope(self, normals: Floats, carried: sparse.csr_array) -> sparse.csr_array:
        """Return the map from a change of the whole field to the change of the normal offsets."""
        count, rows = len(self.problem.mesh.points), self._rows
        tangents = np.eye(normals.shape[1]) - self._blocked
        given = np.eye(normals.shape[1]) - self._within
        own = block_matrix(rows, self.nodes, tangents + given, (len(rows), count))
        closing = block_matrix(rows, rows, self._closing_map(normals) @ normals, (len(rows),) * 2)
        return self._matching @ closing @ (carried - own)

    def deviation(self, normals: Floats) -> float:
        """Return the largest angle by which an allowed direction has left the surface."""
        tangents = np.eye(normals.shape[1]) - self._blocked
        return math.asin(math.sqrt(np.einsum("nij,nij->n", normals, tangents).max().clip(0, 1)))

    def rotated(self, displacements: Floats) -> "SlidingConstraint":
        """Return the constraint under which nodes slide in the planes that they have reached.

        The planes are rounded, so that a small change of the motion leaves them as they are and
        the derivatives, which hold them fixed, stay exact.
        """
        old, dim = self.problem.constraints, self._surface.dim
        normals = self._gaps(displacements)[1]
        on_curve = self._surface.on_feature[self._free, None, None]
        outer = np.where(on_curve, np.eye(dim) - normals, normals)
        axes = unit(outer[self._rows, np.einsum("nii->ni", outer).argmax(axis=1)])
        axes = np.rint(_DIRECTIONS * axes)
        axes = unit(np.where(on_curve[:, 0], transformed_rows(self._within, axes), axes))
        outer = outer_products(axes)
        blocked = np.eye(dim) - old.projectors
        blocked[np.searchsorted(old.sliding, self.nodes)] = self._planar + np.where(
            on_curve, np.eye(dim) - outer, outer
        )
        own = ~mask_of(len(old.dirichlet), old.periodicity.dependent)[old.sliding]
        constraints = blocking(
            old.dirichlet, old.sliding[own], blocked[own], old.periodicity, old.ties
        )
        return SlidingConstraint(
            self.problem.constrained(constraints), (self, self._project(displacements)[1])
        )

    def _matched(self, vectors: Floats) -> Floats:
        return (self._matching @ vectors.ravel()).reshape(vectors.shape)

    def _project(self, displacements: Floats) -> tuple[Floats, Projection]:
        wanted = self._surface.origin.points.copy()
        wanted[self._free] += displacements
        return wanted, self._surface.project(wanted, self._start)

    def _gaps(self, displacements: Floats) -> tuple[Floats, Floats]:
        """The way from the displaced nodes to the surface, and the normal projectors there."""
        surface, dim = self._surface, self._surface.dim
        wanted, projection = self._project(displacements)
        projected, targets = in_3d(projection.points).copy(), in_3d(wanted)
        directions, barriers, elements = (
            projection.directions.copy(),
            projection.barriers,
            projection.elements,
        )
        rows = surface.face_rows[barriers[surface.face_rows] >= 0]
        if len(rows := rows[surface.features.boundary.face_counts[barriers[rows]] == 1]):
            projected[rows], directions[rows] = self._extrapolation.beyond_borders(
                barriers[rows], elements[rows], projected[rows], directions[rows], targets[rows]
            )
        if len(rows := surface.curve_rows[barriers[surface.curve_rows] >= 0]):
            projected[rows], directions[rows] = self._extrapolation.beyond_ends(
                barriers[rows], elements[rows], targets[rows]
            )
        self._rounding.bend(projected, directions)
        normals = np.eye(dim) - surface.projectors_of(directions)[self._free]
        return transformed_rows(normals, (projected - targets)[self._free, :dim]), normals

    def _closing_map(self, normals: Floats) -> Floats:
        """The map from the gap to a surface to the blocked displacement that closes it."""
        # Least squares over the blocked directions: close the gap, and stay on the planes.
        blocked = self._blocked
        matrix = blocked @ (normals + self._planar) @ blocked
        # A node with no way to its surface would make this singular.
        matrix += np.eye(blocked.shape[1]) - (1 - 1e-14) * blocked
        return blocked @ np.linalg.solve(matrix, blocked)

    @cached_property
    def _lengths(self) -> sparse.csr_array:
        """The edges between the nodes of the slip surface."""
        return self.problem.lengths[self._surface.nodes][:, self._surface.nodes]

    @cached_property
    def _surface_solver(self) -> LinearSolver | None:
        lengths = self._lengths
        count, part = connected_components(lengths, directed=False)
        dirichlet = ~self._free | ~mask_of(count, part[self._moved])[part]
        if dirichlet.all():
            return None
        matrix = graph_laplacian(
            with_values(lengths, (lengths.data / lengths.data.max()).clip(1e-6) ** -2)
        )
        constraints = Constraints(dirichlet, self._surface.dim)
        return LinearSolver(System(matrix, constraints, self._surface.origin.points), "direct")

    def _wall_layers(self) -> tuple[Indices, Floats]:
        """The nearest moved node, and a weight that falls from 1 there to 0 beyond the layers."""
        problem, nodes = self.problem, self._surface.nodes
        moved = np.flatnonzero(self._moved)
        if len(moved) == 0 or len(self.nodes) == 0:
            return self.nodes, np.zeros((len(self.nodes), 1))
        found = dijkstra(self._lengths, indices=moved, min_only=True, return_predecessors=True)
        distances, sources = found[0][self._free], found[2][self._free].clip(0)
        lengths = self._lengths if self._surface.dim == 3 else problem.lengths[nodes]
        reach = _LAYERS * lengths.max(axis=1).toarray().ravel()[sources].clip(1e-300)
        weights = (1 - distances / reach).clip(0)[:, None]
        # A node on a curve cannot follow a moved node that is not on that curve.
        shifts = (problem.mesh.points[nodes[sources]] - problem.mesh.points[self.nodes]) * (
            weights > 0
        )
        weights[np.linalg.norm(self._gaps(shifts)[0], axis=1) > 1e-9 * reach] = 0
        return nodes[sources], weights
