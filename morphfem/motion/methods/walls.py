"""How far a moved wall has turned at each of its nodes."""

from dataclasses import dataclass
from functools import singledispatch

import numpy as np
from scipy import sparse

from morphfem._core.arrays import Floats, Indices, Mask, mask_of
from morphfem.constraints.linear import Constraints, blocking
from morphfem.fem.laplacian import EdgeGraph
from morphfem.geometry import rotations as rot
from morphfem.mesh.graphs import rows_of, signed_components, with_values
from morphfem.mesh.lengths import shortest_edges
from morphfem.motion.affine import degrees_of, quaternion_of
from morphfem.motion.methods.base import Path
from morphfem.motion.methods.problem import Problem


class Walls:
    """Fits a rotation to the wall edges at each moved node; fixed nodes get none.

    At a junction the edges along the fixed wall count too, so the corner turns half way.
    """

    def __init__(self, problem: Problem, driven: Mask | None = None) -> None:
        """``driven`` has the nodes that count as moved, if those are not the problem's own."""
        points, graph = problem.mesh.points, problem.lengths
        driven = problem.driven if driven is None else driven
        dirichlet = problem.held & problem.topology.used
        self.support = np.flatnonzero(
            dirichlet & (driven | mask_of(len(points), graph[driven].indices))
        )
        """The moved nodes and their Dirichlet neighbours."""
        self.rows = np.flatnonzero(driven[self.support])
        self.nodes: Indices = self.support[self.rows]
        """The nodes that get a rotation."""
        lengths = graph[self.support][:, self.support]
        lengths.eliminate_zeros()
        self.edge_graph = EdgeGraph(
            with_values(lengths, -(lengths.data**-2.0)), points[self.support]
        )
        rest = self.edge_graph.rest_moments[self.rows]
        # Edges in one line leave the rotation about that line open; take the least one.
        spread = np.linalg.eigvalsh(rest)
        is_open = spread[:, -2 if points.shape[1] == 3 else -1] <= 1e-6
        self._rest = rest + 1e-3 * is_open[:, None, None] * np.eye(points.shape[1])
        self.graph = lengths[self.rows][:, self.rows]
        """The edges between ``nodes``, with their lengths."""

    def fit(self, end: Floats, stretch: Floats | None = None) -> "WallFit":
        """Fit the rotations of the prescribed displacement ``end``, which follow a ``stretch``."""
        plain = self._rest + self.edge_graph.moments(end[self.support])[self.rows]
        stretch = np.eye(end.shape[1]) if stretch is None else stretch
        moments = (plain.reshape(-1, len(stretch)) @ stretch.T).reshape(plain.shape)
        return WallFit(self, moments, rot.closest_rotations(moments), plain, stretch)

    def vectors(self, fit: "WallFit", path: Path) -> Floats:
        """Return rotation vectors that are continuous along each wall, even past 180 degrees."""
        quaternions = rot.quaternions(fit.rotations)
        wanted = np.zeros_like(quaternions)
        wanted[:, 0] = 1
        for rows, motion in path.arcs:
            if degrees_of(motion) < 360:
                rotating = mask_of(len(path.end), path.problem.moved[rows])[self.nodes]
                wanted[rotating] = quaternion_of(motion, path.end.shape[1])
        agreement = np.einsum("ni,ni->n", quaternions, wanted)
        if agreement.min(initial=1) > 0.75:
            return rot.to_vectors(quaternions)
        # A rotation has two quaternions. Give neighbours the ones that are near each other, and
        # of the two choices that this leaves on a wall, take the one that turns least.
        first, second = rows_of(self.graph), self.graph.indices
        products = np.einsum("ni,ni->n", quaternions[first], quaternions[second])
        near, alike = np.abs(products) > 0.5, products > 0
        wall, signs = signed_components(len(quaternions), first[near], second[near], alike[near])
        signs = np.where(np.bincount(wall, signs * agreement)[wall] < 0, -signs, signs)
        return rot.to_vectors(signs[:, None] * quaternions)


@dataclass(frozen=True, eq=False)
class WallFit:
    """The rotations of ``walls.nodes``, with their derivative by the prescribed displacement."""

    walls: Walls
    moments: Floats
    rotations: Floats
    unstretched: Floats
    stretch: Floats

    def spins(self, d_end: Floats, d_stretch: Floats | None = None) -> Floats:
        change = (
            self.walls.edge_graph.moments(d_end[self.walls.support])[self.walls.rows]
            @ self.stretch.T
        )
        if d_stretch is not None:
            change += self.unstretched @ d_stretch.T
        return rot.fit_spins(self.moments, self.rotations, rot.torques(self.rotations, change))

    def add_gradient(self, torques: Floats, d_end: Floats) -> Floats:
        """Add the transpose of ``spins`` to ``d_end``, and return the part for the stretch."""
        walls, spins = self.walls, rot.fit_spins(self.moments, self.rotations, torques)
        matrices = np.zeros((len(walls.support), *self.moments.shape[1:]))
        d_moments = rot.rotated(self.rotations, spins)
        matrices[walls.rows] = d_moments @ self.stretch
        d_end[walls.support] += walls.edge_graph.forces(matrices)
        return np.einsum("nki,nkj->ji", self.unstretched, d_moments)


@singledispatch
def walls_of(problem: Problem) -> Walls:
    """A rank's piece of a mesh has its own way to these, and to ``rotation_constraints``."""
    return Walls(problem)


@singledispatch
def rotation_constraints(problem: Problem) -> Constraints:
    """On a sliding plane the only rotation is about its normal, as on a plane of symmetry."""
    dirichlet, periodicity, (nodes, normals) = (
        problem.held,
        problem.conditions.periodicity,
        problem.conditions.planes,
    )
    ties = problem.constraints.ties
    if problem.mesh.dim == 3:
        is_plane = np.trace(normals, axis1=1, axis2=2)[:, None, None] < 1.5
        return blocking(
            dirichlet, nodes, np.where(is_plane, np.eye(3) - normals, normals), periodicity, ties
        )
    return Constraints(
        dirichlet | mask_of(len(dirichlet), nodes), 1, periodicity=periodicity.scalar(), ties=ties
    )


def wall_areas(graph: sparse.csr_array, cell_dim: int) -> Floats:
    """About the fraction of the walls that each of their nodes stands for."""
    sizes = graph.sum(axis=1)
    if cell_dim == 3:
        sizes = sizes * np.minimum(shortest_edges(graph), sizes)
    return sizes / (sizes.sum() or 1)
