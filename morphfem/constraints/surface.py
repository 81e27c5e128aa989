"""The constraint that keeps nodes on their surface: faces, feature edges and corners."""

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from morphfem._core.arrays import Floats, Indices, Mask, in_3d, mask_of, outer_products, unit
from morphfem._core.jit import run
from morphfem.constraints.boundary import BoundaryTopology
from morphfem.constraints.features import Features
from morphfem.constraints.projection import (
    VERTICES,
    blend_normals,
    project_onto_curves,
    project_onto_faces,
)

_FLAT = 1e-9


@dataclass(frozen=True, eq=False)
class Projection:
    """Where the nodes of a slip surface are, one row for each."""

    points: Floats
    directions: Floats
    """In three coordinates: the normal on a face, the tangent on a curve, and zero at a corner."""
    elements: Indices
    """The face or the segment."""
    at: Floats
    """The coordinates within it."""
    barriers: Indices
    """The feature edge or corner node that stopped the search, or -1."""

    def part(self, rows: Indices) -> "Projection":
        return Projection(*(array[rows] for array in vars(self).values()))

    def updated(self, rows: Indices, part: "Projection") -> "Projection":
        """Return a copy with ``part`` in some rows."""
        arrays = [array.copy() for array in vars(self).values()]
        for array, values in zip(arrays, vars(part).values(), strict=True):
            array[rows] = values
        return Projection(*arrays)


class SlipSurface:
    """Face nodes slide on their face, edge nodes along their feature edge, and corners stay.

    The surface is a smooth one through the nodes, or that of second-order faces. ``before`` is
    the slip surface of an earlier shape with the same boundary topology, whose smooth parts stay
    smooth. ``by_area`` weights the normals round a node by the inverse areas of the faces. A border
    between ``open_nodes`` is no edge to stay on: the surface goes on there, as at a periodic cut.
    If it ``is_rounded``, the faces round each node share one tangent plane there.
    """

    def __init__(
        self,
        boundary: BoundaryTopology,
        points: Floats,
        feature_angle: float,
        before: "SlipSurface | None" = None,
        by_area: bool = False,
        open_nodes: Mask | None = None,
        is_rounded: bool = False,
    ) -> None:
        self.dim = points.shape[1]
        earlier = None if before is None else before.features
        features = Features(boundary, in_3d(points), feature_angle, earlier, by_area)
        self.features: Features = features
        self._rounded = features.rounded if is_rounded else (np.zeros((len(points), 3)),) * 2
        self.nodes: Indices = boundary.nodes
        """Unique and ascending."""
        segments = boundary.edges[features.curves]
        self._binds = np.ones(len(segments), bool)
        """Which segments keep their nodes."""
        self._corners = features.corners
        if open_nodes is not None:
            is_border = boundary.face_counts[features.curves] == 1
            self._binds = ~(is_border & open_nodes[segments[:, :2]].all(axis=1))
            valence = np.bincount(segments[self._binds, :2].ravel(), minlength=len(points))
            released = mask_of(len(points), segments[~self._binds, :2]) & (valence < 2)
            if self.dim == 2:  # The border of a line is its end.
                released = open_nodes & (valence == 1) & ~mask_of(len(points), boundary.pins)
            self._corners = features.corners & ~released
        segments = segments[self._binds]
        on_curve = mask_of(len(points), segments[segments >= 0])[self.nodes]
        is_corner = self._corners[self.nodes]
        self.on_feature: Mask = on_curve | is_corner
        """Which of ``nodes`` lie on a feature edge or are corners."""
        self.face_rows: Indices = np.flatnonzero(~self.on_feature)
        self.curve_rows: Indices = np.flatnonzero(on_curve & ~is_corner)
        self.origin: Projection = self._origin()

    def part(self, rows: Indices) -> "SlipSurface":
        """Return the same surface with only some of its nodes, none of which is a corner."""
        part = copy(self)
        vars(part).pop("projectors", None)
        part.nodes, part.origin, part.on_feature = (
            self.nodes[rows],
            self.origin.part(rows),
            self.on_feature[rows],
        )
        part.face_rows, part.curve_rows = (
            np.flatnonzero(~part.on_feature),
            np.flatnonzero(part.on_feature),
        )
        return part

    @cached_property
    def projectors(self) -> Floats:
        """Onto the allowed directions at the original positions, shape ``(nodes, dim, dim)``."""
        return self.projectors_of(self.origin.directions)

    def projectors_of(self, directions: Floats) -> Floats:
        """Return the projectors for the ``directions`` of a projection."""
        outer = outer_products(directions[:, : self.dim])
        return np.where(self.on_feature[:, None, None], outer, np.eye(self.dim) - outer)

    def is_flat(self, dirichlet: Mask) -> bool:
        """Whether all nodes but the ``dirichlet`` ones slide on planes and straight lines."""
        features, boundary = self.features, self.features.boundary
        points, ends = features.points, boundary.edges[:, :2]
        free = np.flatnonzero(~dirichlet[self.nodes])
        directions, kinds = np.zeros_like(points), np.zeros(len(points), np.int8)
        directions[self.nodes[free]] = self.origin.directions[free]
        kinds[self.nodes[free]] = np.where(self.on_feature[free], 1, 2)
        for start, end in ((0, 1), (1, 0), (2, 0), (2, 1)):
            own, other = boundary.edges[:, start], ends[:, end]
            rows = np.flatnonzero((own >= 0) & (kinds[own] > ~features.is_feature))
            own, other = own[rows], other[rows]
            chords = unit(points.take(other, axis=0) - points.take(own, axis=0))
            along = np.einsum("ei,ei->e", chords, directions.take(own, axis=0))
            on_curve = kinds[own] == 1
            off = np.cross(chords[on_curve], directions[own[on_curve]])
            if max(np.abs(x).max(initial=0) for x in (along[~on_curve], off)) > _FLAT:
                return False
        return True

    def project(self, positions: Floats, start: Projection | None = None) -> Projection:
        """Walk towards ``positions`` from ``start``, by default the original positions."""
        start = start or self.origin
        is_moving = (positions != start.points).any(axis=1)
        return self._project(positions, start, is_moving)

    def blended(self, projection: Projection) -> Floats:
        """Return directions that, unlike the projection's own, do not jump from face to face."""
        features, directions = self.features, projection.directions.copy()
        boundary = features.boundary
        rows = self.face_rows
        normals = directions[rows]
        inputs = (features.fans, features.normals, projection.elements[rows], projection.at[rows])
        run(blend_normals, len(rows), *inputs, out=(normals,), cost=3)
        directions[rows] = normals
        rows = self.curve_rows
        own, fraction = directions[rows, None], projection.at[rows, :1, None]
        ends = features.tangents[boundary.edges[features.curves[projection.elements[rows]], :2]]
        signs = np.sign(np.sum(ends * own, axis=2, keepdims=True))
        ends = np.where(signs == 0, own, signs * ends)
        directions[rows] = unit(((1 - fraction) * ends[:, :1] + fraction * ends[:, 1:])[:, 0])
        return directions

    def _project(self, positions: Floats, start: Projection, is_moving: Mask) -> Projection:
        features, boundary = self.features, self.features.boundary
        curves, targets = features.curves, in_3d(positions)
        on_faces = (
            boundary.faces,
            boundary.edge_of,
            features.mid_offsets,
            self._rounded[0],
            features.twins,
        )
        on_curves = (
            boundary.edges[curves],
            features.curve_offsets,
            self._rounded[1],
            features.links,
        )
        state: list[Any] = [
            start.elements,
            start.at,
            in_3d(start.points),
            start.directions,
            start.barriers,
        ]
        state = [array.copy() for array in state]
        for walker, rows, tables in (
            (project_onto_faces, self.face_rows, on_faces),
            (project_onto_curves, self.curve_rows, on_curves),
        ):
            if len(rows := rows[is_moving[rows]]):
                out = tuple(array[rows] for array in state)
                run(walker, len(rows), features.points, *tables, targets[rows], out=out, cost=40)
                for array, part in zip(state, out, strict=True):
                    array[rows] = part
        elements, at, points, directions, barriers = state
        return Projection(points[:, : self.dim], directions, elements, at, barriers)

    def _origin(self) -> Projection:
        features, boundary = self.features, self.features.boundary
        faces, segments = boundary.faces, boundary.edges[features.curves]
        count = len(features.points)
        elements, at, directions = np.zeros(count, int), np.zeros((count, 2)), np.zeros((count, 3))

        slots = np.flatnonzero(faces.ravel() >= 0)
        slot_of = np.full(count, -1)
        slot_of[faces.ravel()[slots]] = slots
        nodes = self.nodes[self.face_rows]
        elements[nodes], columns = np.divmod(slot_of[nodes], 9)
        following = np.array([VERTICES[0, [1, 2, 0, 0]], VERTICES[1, [1, 2, 3, 0]]])
        places = np.hstack([VERTICES, (VERTICES + following) / 2, np.full((2, 1, 2), 0.5)])
        at[nodes] = places[(faces[elements[nodes], 3] >= 0).astype(int), columns]
        directions[features.fan_nodes] = features.normals

        for column, fraction in enumerate((0, 1, 0.5)):
            present = np.flatnonzero((segments[:, column] >= 0) & self._binds)
            nodes = segments[present, column]
            elements[nodes], at[nodes, 0] = present, fraction
            directions[nodes] = features.tangents[nodes]
        directions[self._corners] = 0

        points = features.points[self.nodes, : self.dim]
        barriers = np.full(len(self.nodes), -1)
        nodes = self.nodes
        origin = Projection(points, directions[nodes], elements[nodes], at[nodes], barriers)
        # Mid-side nodes have no fan; projecting them finds their directions.
        is_middle = np.sum(origin.directions**2, axis=1) == 0
        origin.directions[is_middle] = self._project(points, origin, is_middle).directions[
            is_middle
        ]
        return origin
