"""One tangent plane for each node that starts on a slight crease.

Second-order faces meet at a small angle, and so do a surface and its continuation past a border.
Without this, a motion would have no derivative at rest. Creases between first-order faces are
rounded as the surface is built.
"""

import numpy as np

from morphfem._core.arrays import Floats, in_3d, mask_of, unit
from morphfem.constraints.surface import SlipSurface

# The surface is bent within this fraction of the distance to the next node.
_RADIUS = 0.005


class Rounding:
    """``sizes`` has the shortest edge at each node of the mesh."""

    def __init__(self, surface: SlipSurface, sizes: Floats) -> None:
        features, origin, count = surface.features, surface.origin, len(sizes)
        edges, face_counts = features.boundary.edges, features.boundary.face_counts
        is_curved = mask_of(count, edges[edges[:, 2] >= 0])[surface.nodes]
        on_border = mask_of(count, edges[face_counts == 1, :2])[surface.nodes]
        is_end = (
            np.bincount(edges[features.curves, :2].ravel(), minlength=count)[surface.nodes] == 1
        )
        on_crease = is_curved | np.where(surface.on_feature, is_end, on_border)
        self._rows = rows = np.flatnonzero(on_crease & origin.directions.any(axis=1))
        self._points, self._axes = in_3d(origin.points[rows]), origin.directions[rows]
        self._radii, self._on_curve = _RADIUS * sizes[surface.nodes[rows]], surface.on_feature[rows]

    def bend(self, points: Floats, directions: Floats) -> None:
        """Change projected ``points``, and their normals or tangents, to the rounded ones."""
        moves = points[self._rows] - self._points
        near = np.linalg.norm(moves, axis=1) < self._radii
        rows, moves, axes = self._rows[near], moves[near], self._axes[near]
        radii, on_curve = self._radii[near, None], self._on_curve[near, None]
        along = _dots(moves, axes) * axes
        heights = np.where(on_curve, moves - along, along)
        spans = (moves - heights) / radii
        left = 1 - _dots(spans, spans)
        # The surface loses this fraction of its height over the node's own tangents.
        fade, gradient = left**2, -4 * left * spans / radii
        slopes = directions[rows] / _dots(directions[rows], axes) - axes
        tilts = np.where(
            on_curve, -heights * _dots(gradient, axes), gradient * _dots(heights, axes)
        )
        points[rows] -= fade * heights
        directions[rows] = unit(axes + (1 - fade) * slopes + tilts)


def _dots(first: Floats, second: Floats) -> Floats:
    return np.einsum("ni,ni->n", first, second)[:, None]
