"""Sharp edges and corners, and the smooth surface that passes through the nodes between them.

Each edge bulges into a parabola, so a face becomes a six-node triangle or an eight-node quad.
Nodes that slid on flat facets would cut into every convex body, and shrink it call by call.
"""

import math
from functools import cached_property

import numpy as np

from morphfem._core.arrays import Floats, Indices, Mask, mask_of, sum_rows, unit
from morphfem._core.jit import inline, kernel, run
from morphfem._core.vectors import (
    ZERO,
    Vector,
    chord,
    cross,
    dot,
    normalized,
    plus,
    put,
    row,
    times,
)
from morphfem.constraints.boundary import BoundaryTopology
from morphfem.geometry.folds import COINCIDENT

# A right angle stays blunt at a feature angle of 90 degrees, whichever way round-off falls.
_SLACK = 1e-9
# A crease bends this many times as much as the smooth edges beside it.
_CREASE = 3
# The fraction of a face's height that a curved border may take.
_DEEPEST = 0.15
# Up to this height over half its length, an edge is all but straight.
_STRAIGHT = 2e-4
# An end of an edge is level if it has this fraction of the slope of the other end.
_LEVEL = 0.01


class Features:
    """The features and the smooth surface of a boundary at ``points``, shape ``(nodes, 3)``.

    With ``before``, the features of the shape that this one grew from, an edge or a tip that was
    smooth there stays smooth unless it is now a clear crease: a coarse bump is not a feature.
    Node normals have weights that are exact on a sphere, or with ``by_area`` inverse areas.
    """

    def __init__(
        self,
        boundary: BoundaryTopology,
        points: Floats,
        angle: float,
        before: "Features | None" = None,
        by_area: bool = False,
    ) -> None:
        self.boundary, self.points = boundary, points
        self._limit = math.radians(angle) + _SLACK
        edges, faces = boundary.edges, boundary.faces
        self.mid_offsets: Floats = np.zeros((len(edges), 3))
        """From the middle of each edge's chord to the middle of the edge."""
        given = edges[edges[:, 2] >= 0]
        self.mid_offsets[edges[:, 2] >= 0] = points[given[:, 2]] - points[given[:, :2]].mean(axis=1)
        corner_normals = np.zeros((len(faces), 4, 3))
        side_normals = np.zeros((len(faces), 4, 3))
        inputs: tuple[object, ...] = (points, faces, boundary.edge_of, self.mid_offsets, by_area)
        run(_face_normals, len(faces), *inputs, out=(corner_normals, side_normals), cost=10)

        self.sharp: Mask = self._sharp_edges(side_normals.reshape(-1, 3), before)
        self.is_feature: Mask = self.sharp | boundary.marked
        self.twins: Indices = boundary.twins(self.is_feature)
        """The side across each side of a face; -1 at a feature."""
        self.fans: Indices = np.full((len(faces), 4), -1, np.int32)
        """For each corner of a face, its smooth fan of faces round that node."""
        normals, is_open = np.zeros((faces.size // 2, 3)), np.zeros(faces.size // 2, bool)
        owners, slopes = np.zeros(len(normals), np.int32), np.zeros(len(normals))
        inputs = (points, faces, boundary.twins(self.sharp), corner_normals)
        count = _fans(*inputs, self.fans, owners, normals, is_open, slopes)
        self.normals: Floats = normals[:count].copy()
        """The unit normal of each fan, of either sign."""
        self.fan_nodes: Indices = owners[:count].copy()
        self.tips: Mask = self._tips(slopes[:count], is_open[:count], before)

        self.curves: Indices = np.flatnonzero(self.is_feature)
        """The edges that are features, called segments where they are counted on their own."""
        self.corners: Mask = self.tips | mask_of(len(points), boundary.pins)
        self.tangents: Floats = np.zeros_like(points)
        """The unit tangent at each node within a feature curve, of either sign."""
        self.links: Indices = self._join_curves()
        """The end, ``2 segment + end``, that continues each end of a segment; -1 at a corner."""
        inputs = (points, edges, self.curves, self.tangents)
        run(_offset_curves, len(self.curves), *inputs, out=(self.mid_offsets,), cost=5)
        self.curve_offsets: Floats = self.mid_offsets[self.curves]
        """That of each segment; a face too thin for it has a smaller one in ``mid_offsets``."""
        unsure = is_open[:count] | self.tips[self.fan_nodes]
        inputs = (points, faces, boundary.edge_of, boundary.face_counts, self.twins, self.fans)
        # The faces at a feature share its mid-edge offset, so this runs on one thread.
        run(
            _offset_faces,
            len(faces),
            *inputs,
            self.normals,
            unsure,
            out=(self.mid_offsets,),
            cost=0,
        )

    @cached_property
    def rounded(self) -> tuple[Floats, Floats]:
        """The normal and the tangent that the surface is to have at each node, else zero.

        Where a plane or a straight line ends, as at a fillet, it matters more that it stays one.
        """
        edges, count = self.boundary.edges, len(self.points)
        normals, tangents = np.zeros((count, 3)), self.tangents.copy()
        normals[self.fan_nodes] = self.normals
        normals[self.tips | (np.bincount(self.fan_nodes, minlength=count) > 1)] = 0
        ends = edges[:, :2]
        ways = unit(self.points[ends[:, 1]] - self.points[ends[:, 0]])[:, None]
        # A node on a border has faces on one side only, and cannot see the curvature.
        on_border = mask_of(count, ends[self.boundary.face_counts == 1])
        for directions, chosen, unsure, slopes in (
            (normals, ~self.sharp, on_border, np.abs(np.sum(normals[ends] * ways, axis=2))),
            (
                tangents,
                self.is_feature,
                self.corners,
                np.linalg.norm(np.cross(tangents[ends], ways), axis=2),
            ),
        ):
            is_known = (np.abs(directions[ends]).sum(axis=2) > 0) & ~unsure[ends]
            others = np.where(is_known, slopes, np.inf)[chosen, ::-1]
            # This falls without a jump, as the other end of an edge gets level while this one is
            # not.
            ratios = (others + _STRAIGHT / 4) / slopes[chosen].clip(1e-100)
            shares = np.ones(count)
            np.minimum.at(shares, ends[chosen], (ratios / _LEVEL - 1).clip(0, 1))
            directions *= (shares * shares * (3 - 2 * shares))[:, None]
            directions[ends[edges[:, 2] >= 0]] = 0  # See ``rounding`` for second-order faces.
        return normals, tangents

    def _sharp_edges(self, side_normals: Floats, before: "Features | None") -> Mask:
        boundary = self.boundary
        first, second = boundary.pairs.T
        cosines = np.einsum("ei,ei->e", side_normals[first], side_normals[second])
        self.bends = bends = np.zeros(len(boundary.edges))
        """The angle between the two faces at each edge."""
        bends[boundary.inner] = np.arccos(np.where(boundary.alike, cosines, -cosines).clip(-1, 1))
        self.folds: Mask = (bends > COINCIDENT) & boundary.is_sheet
        """The edges at which a tangled surface lies on itself; they are no features."""
        sharp = (bends > self._limit) & ~self.folds
        slivers = self._sliver_edges(sharp, side_normals)
        sharp[slivers] = False
        self.folds[slivers] |= bends[slivers] > math.pi / 2
        if before is not None and (new := (sharp & ~before.sharp)[boundary.inner]).any():
            beside = boundary.edge_of[boundary.pairs[new] // 4].reshape(-1, 8)
            # The edge itself comes twice, and a crease may turn a corner in each of its faces.
            background = np.sort(np.where(beside < 0, 0, bends[beside]), axis=1)[:, -5]
            sharp[boundary.inner[new]] = bends[boundary.inner[new]] > _CREASE * background
        return sharp

    def _sliver_edges(self, sharp: Mask, side_normals: Floats) -> Indices:
        """The edges of triangles that stand on end between three neighbours that agree."""
        boundary = self.boundary
        near = np.unique(boundary.pairs[sharp[boundary.inner]] // 4)
        near = near[(boundary.faces[near, 3] < 0) & (boundary.faces[near, 4] < 0)]
        edges = boundary.edge_of[near, :3]
        is_within = ~boundary.marked[edges].any(axis=1)
        near, edges = near[is_within], edges[is_within]
        rows = np.searchsorted(boundary.inner, edges)
        sides = boundary.pairs[rows].sum(axis=2) - (4 * near[:, None] + np.arange(3))
        normals = side_normals[sides] * np.where(boundary.alike[rows], 1, -1)[..., None]
        cosines = np.sum(normals * np.roll(normals, 1, axis=1), axis=2)
        return edges[(cosines > math.cos(self._limit)).all(axis=1)]

    def _tips(self, slopes: Floats, is_open: Mask, before: "Features | None") -> Mask:
        """The points of cones, and the nodes at which separate sheets touch."""
        count, nodes = len(self.points), self.fan_nodes
        limits = np.full(count, self._limit)
        if before is not None:
            limits[~before.tips] *= 2
        pointed = (np.abs(slopes) > np.sin(np.minimum(limits[nodes], np.pi / 2))) & ~is_open
        pointed |= ~self.normals.any(axis=1)
        pointed |= ~is_open & (np.bincount(nodes, minlength=count)[nodes] > 1)
        return mask_of(count, nodes[pointed])

    def _join_curves(self) -> Indices:
        """Find the corners and tangents of the curves, and return their links."""
        count = len(self.points)
        ends = self.boundary.edges[self.curves, :2].ravel()
        chords = self.points[ends[1::2]] - self.points[ends[::2]]
        leaving = np.stack([chords, -chords], axis=1) + 4 * self.mid_offsets[self.curves, None]
        leaving = leaving.reshape(-1, 3)
        valence = np.bincount(ends, minlength=count)
        self.corners |= (valence > 0) & (valence != 2)
        order = np.argsort(ends, kind="stable")
        first, second = order[valence[ends[order]] == 2].reshape(-1, 2).T
        cosines = -np.einsum("ei,ei->e", unit(leaving[first]), unit(leaving[second]))
        labels = self.boundary.labels[self.curves]
        angles, differ = np.arccos(cosines.clip(-1, 1)), labels[first // 2] != labels[second // 2]
        stops = (angles > self._limit) | differ
        self.corner_bends = np.zeros(count)
        """The angle of each node that is a corner of a curve for that reason alone."""
        self.corner_bends[ends[first]] = angles * (stops & ~differ)
        self.corners[ends[first[stops]]] = True
        through = ~self.corners[ends[first]]
        first, second = first[through], second[through]
        # These weights give the tangent of the circle through the three nodes.
        squares = np.einsum("ei,ei->e", leaving, leaving)[:, None]
        weighted = leaving / np.where(squares > 0, squares, 1)
        self.tangents = unit(sum_rows(ends[first], weighted[first] - weighted[second], count))
        links = np.full(len(ends), -1, np.int32)
        links[first], links[second] = second, first
        return links.reshape(-1, 2)


@kernel
def _face_normals(
    start: int,
    stop: int,
    points: Floats,
    faces: Indices,
    edge_of: Indices,
    mid_offsets: Floats,
    by_area: bool,
    at_corners: Floats,
    at_sides: Floats,
) -> None:
    """Weighted normals at the corners of each face, and unit normals at its sides."""
    for f in range(start, stop):
        size = 3 if faces[f, 3] < 0 else 4
        for k in range(size):
            last = (k + size - 1) % size
            a = chord(points, faces[f, k], faces[f, (k + 1) % size])
            b = chord(points, faces[f, k], faces[f, last])
            a = plus(a, 4.0, row(mid_offsets, edge_of[f, k]))
            b = plus(b, 4.0, row(mid_offsets, edge_of[f, last]))
            squares = dot(a, a) * dot(b, b)
            put(at_corners[f], k, times(1 / squares if squares > 0 else 0.0, cross(a, b)))
        diagonal = chord(points, faces[f, 1], faces[f, size - 1])
        area = cross(chord(points, faces[f, 0], faces[f, 2]), diagonal)
        normal = normalized(area)
        for k in range(size):
            if faces[f, 4] >= 0:
                a, b = row(at_corners[f], k), row(at_corners[f], (k + 1) % size)
                normal = normalized(plus(normalized(a), 1.0, normalized(b)))
            elif by_area:
                put(at_corners[f], k, times(1 / max(dot(area, area), 1e-300), area))
            put(at_sides[f], k, normal)


@kernel
def _fans(
    points: Floats,
    faces: Indices,
    twins: Indices,
    at_corners: Floats,
    fans: Indices,
    owners: Indices,
    normals: Floats,
    is_open: Mask,
    slopes: Floats,
) -> int:
    """Turn both ways round each node. ``slopes`` is the mean sine of the edges' fall from it."""
    count = 0
    for seed in range(fans.size):
        node = faces[seed // 4, seed % 4]
        if node < 0 or fans[seed // 4, seed % 4] >= 0:
            continue
        total = leaving = ZERO
        corners = 0
        for way in range(2):
            f, k, forward = seed // 4, seed % 4, way == 0
            while True:
                size = 3 if faces[f, 3] < 0 else 4
                last = (k + size - 1) % size
                if fans[f, k] < 0:
                    fans[f, k], corners = count, corners + 1
                    sign = 1.0 if forward == (way == 0) else -1.0
                    total = plus(total, sign, row(at_corners[f], k))
                    end = (k + 1) % size if forward else last
                    if faces[f, 4] >= 0:
                        end = 4 + (k if forward else last)
                    leaving = plus(leaving, 1.0, normalized(chord(points, node, faces[f, end])))
                twin = twins[f, k if forward else last]
                if twin < 0:
                    is_open[count] = True
                    break
                f, k = twin // 4, twin % 4
                forward = faces[f, k] != node
                if forward:
                    k = (k + 1) % (3 if faces[f, 3] < 0 else 4)
                if fans[f, k] >= 0:
                    break
        total = normalized(total)
        put(normals, count, total)
        owners[count], slopes[count] = node, dot(total, leaving) / corners
        count += 1
    return count


@inline
def _arc(along: Vector, off: Vector) -> Vector:
    """The height of an arc over a chord of length 2, from the chord's part off a tangent."""
    square = min(dot(off, off), 1.0)
    sideways = normalized(plus(off, -dot(off, along), along))
    return times(math.sqrt(square) / (1 + math.sqrt(1 - square)), sideways)


@inline
def _limited(edge: Vector, first: Vector, second: Vector, unsure0: bool, unsure1: bool) -> Vector:
    """Join the mid-edge offsets that the two ends ask for.

    Their harmonic mean vanishes if either does, which keeps a plane flat right up to a fillet.
    It has no derivative where both do, so an edge that is all but straight takes the plain mean.
    An end with faces on one side only cannot see the curvature, and leaves it to the other.
    """
    a, b = math.sqrt(dot(first, first)), math.sqrt(dot(second, second))
    bend = min(max((math.hypot(a, b) - _STRAIGHT) / (4 * _STRAIGHT), 0.0), 1.0)
    share = 0.5 + (b / (a + b) - 0.5) * bend * bend * (3 - 2 * bend) if bend > 0 else 0.5
    if unsure0 != unsure1:
        share = 0.0 if unsure0 else 1.0
    scale = math.sqrt(dot(edge, edge)) / 2
    return plus(times(scale * share, first), scale * (1 - share), second)


@kernel
def _offset_faces(
    start: int,
    stop: int,
    points: Floats,
    faces: Indices,
    edge_of: Indices,
    face_counts: Indices,
    twins: Indices,
    fans: Indices,
    normals: Floats,
    unsure: Mask,
    mid_offsets: Floats,
) -> None:
    for f in range(start, stop):
        size = 3 if faces[f, 3] < 0 else 4
        for k in range(size):
            if faces[f, 4] >= 0 or 0 <= twins[f, k] < 4 * f + k:
                continue
            e, i, j = edge_of[f, k], fans[f, k], fans[f, (k + 1) % size]
            edge = chord(points, faces[f, k], faces[f, (k + 1) % size])
            along, m, n = normalized(edge), row(normals, i), row(normals, j)
            if twins[f, k] < 0:
                across = chord(points, faces[f, k], faces[f, (k + 2) % size])
                across = plus(across, -dot(across, along), along)
                depth = dot(row(mid_offsets, e), across) / max(dot(across, across), 1e-300)
                if depth <= _DEEPEST:
                    continue
                # The arc of a wall would cut through the thin faces of its layers.
                if face_counts[e] > 1:
                    put(mid_offsets, e, plus(row(mid_offsets, e), _DEEPEST - depth, across))
                    continue
            first, second = (
                _arc(along, times(-dot(m, along), m)),
                _arc(along, times(dot(n, along), n)),
            )
            put(mid_offsets, e, _limited(edge, first, second, unsure[i], unsure[j]))


@kernel
def _offset_curves(
    start: int,
    stop: int,
    points: Floats,
    edges: Indices,
    curves: Indices,
    tangents: Floats,
    mid_offsets: Floats,
) -> None:
    for e in curves[start:stop]:
        s, t = row(tangents, edges[e, 0]), row(tangents, edges[e, 1])
        if edges[e, 2] < 0 and dot(s, s) + dot(t, t) > 0:
            edge = chord(points, edges[e, 0], edges[e, 1])
            along = normalized(edge)
            first = _arc(along, plus(times(dot(s, along), s), -1.0, along))
            second = _arc(along, plus(along, -dot(t, along), t))
            put(mid_offsets, e, _limited(edge, first, second, dot(s, s) == 0, dot(t, t) == 0))
