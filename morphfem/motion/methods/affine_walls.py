"""Whether all boundaries can make one affine motion, and the fit of that motion to the walls."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from morphfem._core.arrays import Floats, Mask
from morphfem.motion.methods.problem import Problem

# An affine map keeps a condition if it breaks it by less than this mean square.
_KEPT = 1e-8
# Fractions of their width: how thick fixed nodes in a plane are, which files give to six digits,
# and how thick the held nodes must be. A wall reaches across the mesh from the last fraction on.
_FLAT, _THINNEST, _LEAST_REACH = 1e-5, 1e-7, 0.3


def can_be_affine(problem: Problem, still: Mask) -> bool:
    """Whether the held nodes can all make one affine motion, and are the measure of its strain.

    For that the ``still`` ones lie in one plane. And either one wall reaches across the mesh in
    all directions, or several do so together, of which none is a small body between the others.
    A sliding plane may stand in for the wall opposite a flat one.
    """
    points, held = problem.mesh.points, problem.held & problem.topology.used
    if problem.conditions.free or problem.conditions.along or held.sum() <= problem.mesh.dim:
        return False
    if still.any() and (not _is_flat(points[still]) or problem.mesh.cell_dim < problem.mesh.dim):
        return False
    axes = _principal_axes(points[held])
    whole = np.ptp(points[held | problem.topology.on_boundary] @ axes, axis=0)
    _, wall = connected_components(problem.topology.adjacency[held][:, held], directed=False)
    order = np.argsort(wall)
    own, firsts = points[held][order] @ axes, np.flatnonzero(np.diff(wall[order], prepend=-1))
    reach = np.maximum.reduceat(own, firsts) - np.minimum.reduceat(own, firsts)
    reach = reach[reach.any(axis=1)]  # A corner in which sliding planes meet is no wall.
    least = np.maximum(_LEAST_REACH * whole, _THINNEST * whole.max())
    widths = np.ptp(own, axis=0)
    if _is_flat(own):
        nodes, blocked = problem.conditions.planes
        opposite = points[nodes[blocked @ axes[:, 0] @ axes[:, 0] > 0.5]] @ axes[:, 0]
        widths[0] = np.ptp(np.r_[own[:, 0], opposite])
    are_large = (
        len(reach) > 0 and np.sort(reach > least, axis=1)[:, 1:].all() and (widths > least).all()
    )

    return bool(are_large or (reach > least).all(axis=1).any())


def affine_fit(problem: Problem, points: Floats) -> tuple[Floats, Floats]:
    """Return rows ``arms`` for the walls' ``points``, and a matrix that completes the fit.

    It maps ``displacements.T @ arms`` to the gradient of the affine map that fits them best, among
    those that keep to the conditions. So a wave over a fixed bed is not taken for a shear.
    """
    (nodes, blocked), pairs = problem.conditions.planes, problem.constraints.periodicity
    every, dim, centre = problem.mesh.points, problem.mesh.dim, points.mean(axis=0)
    # Axes in which all these nodes have the same spread keep the digits of a thin channel.
    spanning = np.vstack([points, every[nodes]]) - centre
    _, spreads, axes = np.linalg.svd(spanning, full_matrices=False)
    scales = axes.T * np.sqrt(len(spanning)) / spreads

    def arms(x: Floats) -> Floats:
        return np.column_stack([(x - centre) @ scales, np.ones(len(x))])

    def rows(matrices: Floats, x: Floats) -> Floats:
        """From the map's coefficients to ``matrices`` times its displacements at ``x``."""
        return (matrices[..., None] * arms(x)[:, None, None]).reshape(-1, dim * (dim + 1))

    same, still = np.eye(dim)[None], problem.held & problem.topology.used & ~problem.driven
    gaps = rows(same, every[pairs.dependent]) - rows(pairs.rotations, every[pairs.independent])
    kept = [rows(same, every[still]), rows(blocked, every[nodes]), gaps]
    strengths, maps = np.linalg.eigh(sum(x.T @ x / max(len(x), 1) for x in kept))
    maps, own = maps[:, strengths < _KEPT], arms(points)
    matrix = maps.T @ np.kron(np.eye(dim), own.T @ own) @ maps
    to_gradient = np.kron(np.eye(dim), np.column_stack([scales, np.zeros(dim)]))
    return own, to_gradient @ maps @ np.linalg.pinv(matrix, 1e-9, hermitian=True) @ maps.T


def _is_flat(points: Floats) -> bool:
    widths = np.ptp(points @ _principal_axes(points), axis=0)
    return bool(widths[0] <= _FLAT * widths[-1])


def _principal_axes(points: Floats) -> Floats:
    arms = points - points.mean(axis=0)
    return np.linalg.eigh(arms.T @ arms)[1]
