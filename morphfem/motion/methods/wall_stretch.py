"""The stretch and shear that the moved walls have on the whole, whichever way they have turned."""

from copy import copy
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import eigh

from morphfem._core.arrays import Floats, outer_products, sum_rows, unit
from morphfem.constraints.linear import PARALLEL
from morphfem.mesh.graphs import components
from morphfem.motion.methods.affine_walls import affine_fit
from morphfem.motion.methods.problem import Problem
from morphfem.motion.methods.walls import Walls, wall_areas

# The walls say too little of a strain whose weight is below this fraction of the best known one,
# as of the thickness of a flat plate.
_UNKNOWN = 1e-3
# No direction is taken to shrink further than this.
_LEAST_STRETCH = 1e-3
_NEWTON_STEPS = 40
# A motion is nearly affine if it misses its affine map by this fraction of what its strain moves.
_NEARLY_AFFINE = 0.1
# Half of a strain is kept if its mean square tilt of the wall layers is this fraction of its mean
# square shear within the walls.
_MOST_TILT = 0.3


class WallStretch:
    """Fits one Green strain to the lengths of chords between the nodes of each wall.

    Long chords count most, so the bending of a thin body does not pass for shear across it.

    If the walls' motion can be affine, what the chords leave open is taken from the affine map that
    fits all their nodes best. That is so for the gap between two flat walls. Otherwise it is
    no strain, and neither is there any if the walls are in separate parts of the mesh.
    """

    def __init__(self, problem: Problem, walls: Walls, is_affine: bool, is_one_part: bool) -> None:
        dim, normal = problem.mesh.dim, _plane_normals(problem)
        within = np.eye(dim) - normal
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
        self._walls, points = walls.nodes, problem.mesh.points[walls.nodes]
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
        self._arms: Floats = np.zeros((count, 0))
        self._to_gradient: Floats = np.zeros((dim * dim, 0))
        self._harmless, self._tilts = _harmless_strains(walls, problem.mesh.cell_dim)
        self._points, self.is_affine = points, is_affine
        if is_affine:
            self._arms, self._to_gradient = affine_fit(problem, points)
        else:
            self._inverse *= is_one_part

    def orthogonal(self) -> "WallStretch":
        """Return the fit without the strains that tilt the wall layers."""
        other = copy(self)
        other._inverse, other._open = self._harmless @ self._inverse, self._harmless @ self._open
        return other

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

    def tilt(self, end: Floats) -> float:
        """Return about the root mean square angle by which this stretch tilts the wall layers."""
        stretch = self.fit(end).stretch
        strain = (stretch.T @ stretch - np.eye(len(stretch))).ravel()
        return float(np.sqrt(abs(strain @ self._tilts @ strain)))

    def is_nearly_affine(self, end: Floats) -> bool:
        """Whether the walls are strained, and by little else than one affine map."""
        if not self.is_affine:
            return False
        gradient, arms = self.gradient(end), self._points - self._points.mean(axis=0)
        misses = end.take(self._walls, axis=0) - arms @ gradient.T
        strained = arms @ (gradient + gradient.T + gradient.T @ gradient) / 2
        return bool(misses.var(axis=0).sum() < _NEARLY_AFFINE**2 * strained.var(axis=0).sum())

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
        moments = end.take(self._walls, axis=0).T @ self._arms
        return (self._to_gradient @ moments.ravel()).reshape(end.shape[1], -1)

    def strain(self, strains: Floats, affine_strain: Floats) -> Floats:
        moments = (self._ways.T * (strains * self._lengths[:, 0] ** 2)) @ self._ways
        return self._inverse @ moments.ravel() + self._open @ affine_strain.ravel()

    def add_gradient(self, d_strain: Floats, chords: Floats, affine: Floats, d_end: Floats) -> None:
        d_affine = (d_strain @ self._open).reshape(affine.shape)
        d_affine = (affine @ (d_affine + d_affine.T)).ravel() @ self._to_gradient
        d_end[self._walls] += self._arms @ d_affine.reshape(len(affine), self._arms.shape[1]).T
        d_moments = (d_strain @ self._inverse).reshape(affine.shape)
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


def _plane_normals(problem: Problem) -> Floats:
    """The projector onto the directions that some sliding plane blocks."""
    blocked = problem.conditions.planes[1]
    strengths, axes = np.linalg.eigh(blocked.sum(axis=0))
    axes = axes[:, strengths > PARALLEL * strengths[-1]]
    return axes @ axes.T


def _harmless_strains(walls: Walls, cell_dim: int) -> tuple[Floats, Floats]:
    """Return a filter for flat strains, and the quadratic form of how they tilt the wall layers.

    The filter takes out what tilts more than it helps. A shear within the walls, as of a swept
    wing, is kept. The stretch of a circle into an ellipse is not, and neither is the shear that
    chords find in an airfoil whose flap has turned.
    """
    moments = walls.edge_graph.rest_moments[walls.rows]
    dim, areas = moments.shape[1], wall_areas(walls.graph, cell_dim)
    tangents = np.linalg.eigh(moments)[1][:, :, dim + 1 - cell_dim :]
    within = (tangents @ tangents.swapaxes(1, 2)).reshape(-1, dim * dim)
    across, shape = np.eye(dim).ravel() - within, (dim,) * 4

    def mean_square(left: Floats, right: Floats) -> Floats:
        """The quadratic form of the strain between the ranges of two projectors."""
        form = ((left.T * areas) @ right).reshape(shape)
        return (form.transpose(0, 2, 1, 3) + form.transpose(2, 0, 3, 1)).reshape(dim * dim, -1) / 2

    shears = mean_square(within, within) - (within.T * areas) @ within / (cell_dim - 1)
    shears += _UNKNOWN * np.eye(dim * dim)
    tilting = mean_square(within, across)
    tilts, modes = eigh(tilting, shears)
    # The least change of the strain that takes the tilting modes out of it.
    amounts = unit((shears @ modes).T) * (np.abs(tilts[:, None]) / _MOST_TILT).clip(max=30) ** 2
    return np.linalg.inv(np.eye(dim * dim) + amounts.T @ amounts), tilting
