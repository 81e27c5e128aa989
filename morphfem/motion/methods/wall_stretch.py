"""The stretch and shear that the moved walls have on the whole, whichever way they have turned."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from morphfem._core.arrays import Floats, Mask, outer_products, sum_rows
from morphfem.mesh.graphs import components
from morphfem.motion.methods.problem import Problem
from morphfem.motion.methods.walls import Walls

# The walls say too little of a strain whose weight is below this fraction of the best known one,
# as of the thickness of a flat plate.
_UNKNOWN = 1e-3
# No direction is taken to shrink further than this.
_LEAST_STRETCH = 1e-3
_NEWTON_STEPS = 40
# Fractions of their width: how thick fixed nodes in a plane are, which files give to six digits,
# and how thick the held nodes must be. A wall reaches across the mesh from the last fraction on.
_FLAT, _THINNEST, _LEAST_REACH = 1e-5, 1e-7, 0.3


class WallStretch:
    """Fits one Green strain to the lengths of chords between the nodes of each wall.

    Long chords count most, so the bending of a thin body does not pass for shear across it.
    What the chords leave open, such as the gap between two flat walls, is no strain; but if the
    walls enclose the mesh, it is that of the affine map which fits all their nodes best.
    """

    def __init__(self, walls: Walls, points: Floats, is_enclosed: bool, normal: Floats) -> None:
        """``normal`` is the projector onto the normals of the sliding planes."""
        dim, within = len(normal), np.eye(len(normal)) - normal
        units = np.eye(dim * dim).reshape(-1, dim, dim)
        # A symmetric stretch would tilt those planes, so across them the shear is a simple one.
        units = units + units.swapaxes(1, 2)
        self.forms: Floats = (units - normal @ units @ within).reshape(dim * dim, -1).T
        """Its columns span the matrices that a stretch may be."""
        graph, count = walls.graph, len(walls.nodes)
        near = sparse.triu(graph, 1, "coo")
        wall = components(count, near.row, near.col)
        # Irrational steps pair each node with others anywhere on its wall.
        order = [
            np.lexsort((np.arange(count) * step % 1, wall))
            for step in (0, 0.6180339887, 0.4142135624)
        ]
        ends = np.column_stack(
            [np.r_[near.row, order[0], order[1]], np.r_[near.col, order[1], order[2]]]
        )
        self._walls, points = walls.nodes, points[walls.nodes]
        chords = points[ends[:, 1]] - points[ends[:, 0]]
        lengths = np.linalg.norm(chords, axis=1, keepdims=True)
        kept = lengths[:, 0] > 0
        self._ends, self._lengths, self._ways = (
            ends[kept],
            lengths[kept],
            chords[kept] / lengths[kept],
        )
        squares = outer_products(self._ways).reshape(kept.sum(), points.shape[1] ** 2)
        values, axes = np.linalg.eigh((squares * self._lengths**2).T @ squares)
        least = _UNKNOWN * values[-1] or 1.0
        self._inverse = (axes * values / (values**2 + least**2)) @ axes.T
        self._open = (axes * least**2 / (values**2 + least**2)) @ axes.T
        self._slopes = np.linalg.pinv(points - points.mean(axis=0)).T if is_enclosed else 0 * points

    def fit(self, end: Floats) -> "StretchFit":
        changes, dim = self.changes(end), end.shape[1]
        strains = np.einsum("ci,ci->c", changes, 2 * self._ways + changes)
        affine = self.gradient(end)
        strain = self.strain(strains, affine + affine.T + affine.T @ affine)
        values, axes = np.linalg.eigh(strain.reshape(dim, dim))
        values = (1 + values).clip(_LEAST_STRETCH**2)
        square, stretch = (axes * values) @ axes.T, np.sqrt(values.max()) * np.eye(dim)
        for _ in range(_NEWTON_STEPS):
            step = self.slopes(stretch) @ (square - stretch.T @ stretch).ravel()
            stretch = stretch + step.reshape(dim, dim)
            if np.abs(step).max() < 1e-9 * np.sqrt(values.min()):
                break
        stretch = stretch if strain.any() else np.eye(dim)
        return StretchFit(self, self._ways + changes, np.eye(dim) + affine, stretch)

    def slopes(self, stretch: Floats) -> Floats:
        """Return the derivative of a stretch ``U`` by ``U.T @ U``, both flat."""
        changes = stretch.T @ self.forms.T.reshape(-1, *stretch.shape)
        return self.forms @ np.linalg.pinv(
            (changes + changes.swapaxes(1, 2)).reshape(len(changes), -1).T, 1e-10
        )

    def changes(self, end: Floats) -> Floats:
        end = end.take(self._walls, axis=0)
        return (
            end.take(self._ends[:, 1], axis=0) - end.take(self._ends[:, 0], axis=0)
        ) / self._lengths

    def gradient(self, end: Floats) -> Floats:
        """Return the displacement gradient of the affine map."""
        return end.take(self._walls, axis=0).T @ self._slopes

    def strain(self, strains: Floats, affine_strain: Floats) -> Floats:
        moments = (self._ways.T * (strains * self._lengths[:, 0] ** 2)) @ self._ways
        return self._inverse @ moments.ravel() + self._open @ affine_strain.ravel()

    def add_gradient(self, d_strain: Floats, chords: Floats, affine: Floats, d_end: Floats) -> None:
        d_affine = (self._open @ d_strain).reshape(affine.shape)
        d_end[self._walls] += self._slopes @ (d_affine + d_affine.T) @ affine.T
        d_moments = (self._inverse @ d_strain).reshape(affine.shape)
        along = np.einsum("ci,ci->c", self._ways @ d_moments, self._ways)
        pulls = 2 * along[:, None] * self._lengths * chords
        count = len(self._walls)
        d_end[self._walls] += sum_rows(self._ends[:, 1], pulls, count)
        d_end[self._walls] -= sum_rows(self._ends[:, 0], pulls, count)


@dataclass(frozen=True, eq=False)
class StretchFit:
    """The matrix ``stretch``, with its derivative by the prescribed displacement."""

    walls: WallStretch
    chords: Floats
    """After the motion, over their lengths before it."""
    affine: Floats
    """The deformation gradient of the affine map."""
    stretch: Floats

    def change(self, d_end: Floats) -> Floats:
        strains = 2 * np.einsum("ci,ci->c", self.chords, self.walls.changes(d_end))
        half = self.affine.T @ self.walls.gradient(d_end)
        d_strain = self.walls.strain(strains, half + half.T)
        return (self.walls.slopes(self.stretch) @ d_strain).reshape(self.stretch.shape)

    def add_gradient(self, d_stretch: Floats, d_end: Floats) -> None:
        self.walls.add_gradient(
            d_stretch.ravel() @ self.walls.slopes(self.stretch), self.chords, self.affine, d_end
        )


def can_be_affine(problem: Problem, still: Mask) -> bool:
    """Whether the held nodes can all make one affine motion, and are the measure of its strain.

    For that the ``still`` ones lie in one plane. And either one wall reaches across the mesh in
    all directions, or several do so together, of which none is a small body between the others.
    """
    points, held = problem.mesh.points, problem.held & problem.topology.used
    if problem.conditions.free or problem.conditions.along or held.sum() <= problem.mesh.dim:
        return False
    if still.any():
        widths = np.ptp(points[still] @ _principal_axes(points[still]), axis=0)
        if widths[0] > _FLAT * widths[-1] or problem.mesh.cell_dim < problem.mesh.dim:
            return False
    axes = _principal_axes(points[held])
    whole = np.ptp(points[held | problem.topology.on_boundary] @ axes, axis=0)
    _, wall = connected_components(problem.topology.adjacency[held][:, held], directed=False)
    order = np.argsort(wall)
    own, firsts = points[held][order] @ axes, np.flatnonzero(np.diff(wall[order], prepend=-1))
    reach = np.maximum.reduceat(own, firsts) - np.minimum.reduceat(own, firsts)
    least = np.maximum(_LEAST_REACH * whole, _THINNEST * whole.max())
    are_large = np.sort(reach > least, axis=1)[:, 1:].all() and (np.ptp(own, axis=0) > least).all()
    return bool(are_large or (reach > least).all(axis=1).any())


def _principal_axes(points: Floats) -> Floats:
    arms = points - points.mean(axis=0)
    return np.linalg.eigh(arms.T @ arms)[1]
