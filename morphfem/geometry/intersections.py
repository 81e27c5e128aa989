"""Finding where the boundary of a mesh, or a surface mesh, has been moved through itself."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from morphfem._core.arrays import Floats, Indices, Mask, unit
from morphfem._core.jit import kernel, run
from morphfem.geometry.box_tree import near_pairs, tree_order
from morphfem.geometry.volumes import face_vectors
from morphfem.mesh.base import topology_of
from morphfem.mesh.cells import CELL_TYPES, vertex_count
from morphfem.mesh.graphs import components
from morphfem.mesh.mesh import Mesh

# Sides that only touch, as the two of a baffle do, are this fraction of their size from crossing.
_TOUCHING, _COINCIDENT = 1e-7, 1e-5
_NUDGE = 1e-5 * np.sqrt([[2, 3, 5], [7, 11, 13], [17, 19, 23]]) * (1, -1, 1)
# Of its area, a face may have this much turned backwards, as beside a hanging node.
_CONCAVE = 1e-4
_CHUNK = 1 << 16
# An overlap shows at its deepest faces, so a few winding numbers settle it.
_PROBES = 32


@dataclass(frozen=True, eq=False)
class Crossings:
    """Pairs of faces that pass through each other."""

    places: Floats
    cells: Indices
    """The cells of the two faces, shape ``(pairs, 2)``."""
    nodes: Indices
    """Some nodes of the two faces, shape ``(pairs, 2, dim)``."""
    is_new: Mask
    """Whether the reference did not cross there."""
    is_within: Mask
    """Whether both belong to one connected part; separate parts may overlap on purpose."""

    @property
    def faults(self) -> Indices:
        return np.flatnonzero(self.is_new & self.is_within)


class Boundary:
    """The boundary as outward facets: segments or triangles. ``signs`` are the cells'.

    Faces at ``tied`` nodes do not match, so they cross a little as soon as they bend.
    """

    def __init__(self, mesh: Mesh, signs: Indices, tied: Mask) -> None:
        self._tied = tied
        self._topology = topology = topology_of(mesh)
        self._points, self._is_closed = mesh.points, mesh.cell_dim == mesh.dim
        blocks, owners = topology.boundary, topology.boundary_cells
        if not self._is_closed:
            blocks, owners = topology.cells, {k: np.r_[span] for k, span in topology.spans.items()}
        self._blocks = blocks
        facets: list[Indices] = [np.empty((0, mesh.dim), np.int64)]
        cells: list[Indices] = [np.empty(0, np.int64)]
        faces: list[Indices] = [np.empty((0, 2), np.int64)]
        for number, (kind, block) in enumerate(blocks.items()):
            size, rows = vertex_count(kind, block), np.arange(len(block))
            for columns in [[0, k, k + 1] for k in range(1, size - 1)] or [[0, 1]]:
                facets.append(
                    np.where(
                        signs[owners[kind], None] < 0, block[:, columns[::-1]], block[:, columns]
                    )
                )
                cells.append(owners[kind])
                faces.append(np.column_stack([np.full(len(rows), number), rows]))
        order = tree_order(mesh.points[np.concatenate(facets)].mean(axis=1))
        self.facets, self._cells, self._faces = (
            np.concatenate(x)[order] for x in (facets, cells, faces)
        )

    def crossings(
        self, points: Floats, known: Mask | None = None, encloses: bool = True
    ) -> Crossings:
        """Return the crossings at ``points``, among the faces whose nodes are all ``known``.

        Faces that overlap without crossing are found only if the boundary ``encloses`` the mesh.
        """
        points, moves = np.ascontiguousarray(points), np.empty(len(self.facets), bool)
        run(_moves, len(moves), self.facets, points, self._points, out=(moves,))
        pairs, behind = near_pairs(
            points, self._points, self.facets, moves, self._is_closed and encloses
        )
        is_apart = np.asarray(~self._tied[self.facets[pairs]].any(axis=2).all(axis=1))
        pairs, behind = pairs[is_apart], behind[is_apart]
        if known is not None:
            is_known = np.asarray(known[self.facets[pairs]].all(axis=(1, 2)))
            pairs, behind = pairs[is_known], behind[is_known]
        crossing, places = self._crossing(pairs[~behind], points)
        is_new = self._are_new(crossing)
        if not (is_new & self._are_within(crossing)).any() and behind.any():
            more, at = self._overlapping(pairs[behind], points)
            crossing, places = np.vstack([crossing, more]), np.vstack([places, at])
            is_new = np.r_[is_new, np.ones(len(more), bool)]
        return Crossings(
            places, self._cells[crossing], self.facets[crossing], is_new, self._are_within(crossing)
        )

    def at_rest(self) -> Crossings:
        """Return the crossings of the reference itself."""
        pairs, places = self._crossing(self._old, self._points)
        is_new = np.zeros(len(pairs), bool)
        return Crossings(
            places, self._cells[pairs], self.facets[pairs], is_new, self._are_within(pairs)
        )

    def coverings(
        self, points: Floats, facets: Indices, parts: Indices, depths: Floats | float = 0
    ) -> Floats:
        """Return how often the ``parts`` of the mesh cover a point just inside each of ``facets``.

        It is the winding number of their boundary, which is 1 in a valid mesh.
        """
        corners, counts = points[self.facets], np.empty(len(facets))
        sizes = np.ptp(corners[facets], axis=1).max(axis=1)
        probes = corners[facets].mean(axis=1) - (depths + 1e-9 * sizes)[:, None] * _normals(
            corners[facets]
        )
        for i, (probe, part) in enumerate(zip(probes, parts, strict=True)):
            a, b, *c = unit(corners[self.parts == part] - probe).swapaxes(0, 1)
            if c:  # The solid angle of Van Oosterom and Strackee.
                sines = np.einsum("fi,fi->f", np.cross(a, b), c[0])
                cosines = 1 + np.einsum("fi,fi->f", a, b + c[0]) + np.einsum("fi,fi->f", b, c[0])
            else:
                sines, cosines = a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0], np.einsum("fi,fi->f", a, b)
            counts[i] = np.arctan2(sines, cosines).sum() / (2 * math.pi)
        return np.rint(counts)

    @cached_property
    def parts(self) -> Indices:
        return self._topology.parts[self.facets[:, 0]]

    def _are_within(self, pairs: Indices) -> Mask:
        return (
            self.parts[pairs[:, 0]] == self.parts[pairs[:, 1]] if len(pairs) else np.empty(0, bool)
        )

    def _crossing(self, pairs: Indices, points: Floats) -> tuple[Indices, Floats]:
        # Regular meshes cross exactly at nodes, which looks like touching. Nudged both ways, a
        # true crossing stays and a touch comes apart.
        dim, found, places = points.shape[1], [pairs[:0]], [points[:0]]
        for sign in (1, -1):
            count, found, places = sum(map(len, found)), found[:1], places[:1]
            for start in range(0, len(pairs) if sign == 1 or count else 0, _CHUNK):
                chunk = pairs[start : start + _CHUNK]
                nodes = self.facets[chunk.T]
                corners = (
                    points[nodes]
                    + sign * (points[nodes] - self._points[nodes]) @ _NUDGE[:dim, :dim]
                )
                # Few pairs cross at all, so only those get the dearer tests.
                rows = np.flatnonzero(_cross(corners, np.zeros(len(chunk)))[0])
                chunk, corners = chunk[rows], corners[:, rows]
                crosses, at = _cross(corners, self.margins(points, chunk).sum(axis=1))
                crosses &= ~self._meet(chunk, points)
                found.append(chunk[crosses])
                places.append(at[crosses])
        return np.concatenate(found), np.concatenate(places)

    def _overlapping(self, pairs: Indices, points: Floats) -> tuple[Indices, Floats]:
        """The faces that have passed behind each other without crossing, as at a sharp tip."""
        if len(self._old):
            pairs = pairs[~np.isin(self.parts[pairs], self.parts[self._old]).all(axis=1)]
        first, second = points[self.facets[pairs.T]]
        margins = self.margins(points, pairs).sum(axis=1)
        depths = (
            np.einsum("pi,pi->p", second.mean(axis=1) - first.mean(axis=1), _normals(second))
            - margins
        )
        # Each facet once, with its deepest partner.
        order = np.flatnonzero(depths > 0)[np.argsort(-depths[depths > 0])]
        order = order[np.sort(np.unique(pairs[order, 0], return_index=True)[1])]
        order = order[
            np.unique(np.geomspace(1, max(len(order), 1), _PROBES).astype(int) - 1)[: len(order)]
        ]
        pairs, margins = pairs[order], margins[order]
        probed = pairs[:, 0], self.parts[pairs[:, 1]], margins
        is_more = self.coverings(points, *probed) > np.maximum(
            self.coverings(self._points, *probed), self._are_within(pairs)
        )
        return pairs[is_more], first[order[is_more]].mean(axis=1)

    @cached_property
    def _old(self) -> Indices:
        points = self._points
        pairs = near_pairs(points, points, self.facets, np.ones(len(self.facets), bool), False)[0]
        pairs = pairs[~self._meet(pairs, points)]
        corners = points[self.facets[pairs.T]]
        # Without the margins, so that what is about to cross counts too.
        return pairs[_cross(corners, _TOUCHING * np.ptp(corners, axis=2).max(axis=(0, 2)))[0]]

    def _meet(self, pairs: Indices, points: Floats) -> Mask:
        """Whether two facets stay at a common point, as those of the two sides of a baffle do."""
        meets: Any = True
        for state in (self._points, points):
            first, second = corners = state[self.facets[pairs.T]]
            gaps = np.abs(first[:, :, None] - second[:, None]).max(axis=3)
            meets &= gaps <= _COINCIDENT * np.ptp(corners, axis=2).max(axis=(0, 2))[:, None, None]
        return meets.any(axis=(1, 2))

    def _are_new(self, pairs: Indices) -> Mask:
        """A crossing of the reference may shift or grow; a further one is new."""
        if len(pairs) == 0 or len(self._old) == 0:
            return np.ones(len(pairs), bool)
        nodes = self.facets[np.vstack([self._old, pairs])].reshape(-1, 2 * self.facets.shape[1])
        joined = np.repeat(nodes[:, 0], nodes.shape[1]), nodes.ravel()
        old, now = np.split(components(len(self._points), *joined)[nodes[:, 0]], [len(self._old)])
        appeared, vanished = np.setdiff1d(now, old), np.setdiff1d(old, now)
        return np.isin(now, appeared) & (len(appeared) > len(vanished))

    def margins(self, points: Floats, facets: Indices) -> Floats:
        """Return how far each face may lie from the flat facet that stands for it.

        The facets of a concave face can reach beyond it, so they prove nothing.
        """
        numbers, rows = self._faces[facets.ravel()].T
        margins = np.empty(len(rows))
        for number, (kind, block) in enumerate(self._blocks.items()):
            faces = block[rows[numbers == number]]
            nodes = points[faces] - points[faces[:, :1]]
            normals = unit(face_vectors(points, kind, faces))
            vertices = nodes[:, : vertex_count(kind, faces)]
            straight = CELL_TYPES[kind].interpolation @ vertices if kind in CELL_TYPES else nodes
            offsets, warps = (
                np.abs(np.einsum("sni,si->sn", x, normals)) for x in (nodes - straight, vertices)
            )
            size = np.abs(vertices).max(axis=(1, 2))
            found = offsets.max(axis=1) + warps.max(axis=1) / 2 + _TOUCHING * size
            if vertices.shape[1] > 3:
                fan = np.einsum("sni,si->sn", np.cross(vertices[:, 1:-1], vertices[:, 2:]), normals)
                found[fan.min(axis=1) < -_CONCAVE * fan.sum(axis=1)] = np.inf
            margins[numbers == number] = found
        return margins.reshape(facets.shape)


def _normals(corners: Floats) -> Floats:
    first, last = corners[:, 1] - corners[:, 0], corners[:, -1] - corners[:, 0]
    return unit(np.cross(first, last) if corners.shape[2] == 3 else first[:, ::-1] * (1, -1))


def _cross(pieces: Floats, margins: Floats) -> tuple[Mask, Floats]:
    """Say which pairs of segments or triangles, ``(2, pairs, dim, dim)``, cross, and where.

    Each must reach beyond the margin on both sides of the other's line or plane. They then cross
    if an edge of one passes through the other.
    """
    dim = pieces.shape[-1]
    straddles, pierces = np.ones(len(margins), bool), np.zeros(len(margins), bool)
    places = np.zeros((len(margins), dim))
    for one, other in (pieces, pieces[::-1]):
        edges = np.roll(other, -1, axis=1) - other
        normals = _normals(other)
        heights = np.einsum("pni,pi->pn", one - other[:, :1], normals)
        straddles &= (heights.max(axis=1) > margins) & (heights.min(axis=1) < -margins)
        inwards = np.cross(normals[:, None], edges) if dim == 3 else edges
        for a, b in zip(range(dim), np.roll(range(dim), 1), strict=True):
            through = (heights[:, a] > 0) != (heights[:, b] > 0)
            fraction = heights[:, a] / np.where(through, heights[:, a] - heights[:, b], 1)
            at = one[:, a] + fraction[:, None] * (one[:, b] - one[:, a])
            through &= (np.einsum("pni,pni->pn", at[:, None] - other, inwards) >= 0).all(axis=1)
            pierces |= through
            places[through] = at[through]
    return straddles & pierces, places


@kernel
def _moves(start: int, stop: int, facets: Indices, x: Floats, before: Floats, moves: Mask) -> None:
    for f in range(start, stop):
        moves[f] = False
        for k in range(facets.shape[1]):
            for axis in range(x.shape[1]):
                moves[f] |= x[facets[f, k], axis] != before[facets[f, k], axis]
