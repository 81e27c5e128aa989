"""The check that every operation ends with: would the mesh's own solver run it?"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from morphfem._core.arrays import Floats, Indices, Mask, mask_of
from morphfem._core.jit import chunks, for_each, kernel, run
from morphfem.geometry.bernstein import hidden_folds
from morphfem.geometry.finite_volumes import pyramids
from morphfem.geometry.folds import folded_cells
from morphfem.geometry.intersections import Boundary
from morphfem.geometry.jacobians import DEGENERATE, corner_jacobians, orientation
from morphfem.geometry.poor_cells import FLAT, PoorCells
from morphfem.geometry.verdict import Verdict
from morphfem.mesh.base import source_of, topology_of
from morphfem.mesh.cells import CELL_TYPES
from morphfem.mesh.mesh import Mesh


def is_face_based(mesh: Mesh) -> bool:
    return source_of(mesh).is_face_based or bool(topology_of(mesh).polyhedra)


class Validity:
    """Checks the states of one mesh against a reference state, as the mesh's solver would.

    A face-based mesh needs positive face pyramids, unless ``by_corners``. Any other needs a
    positive Jacobian throughout each cell. A change is not blamed for what the reference has.
    """

    def __init__(self, reference: Mesh, by_corners: bool = False, tied: Mask | None = None) -> None:
        self.reference, source = reference, source_of(reference)
        self.topology = topology = topology_of(reference)
        ties = (np.r_[item.nodes, item._others] for item in reference.declared.of("tie"))
        self._tied = mask_of(topology.node_count, *ties) if tied is None else tied
        self.by_faces = not by_corners and is_face_based(reference)
        points, count = reference.points, topology.cell_count
        self.sizes: Floats = np.empty(count)
        self._corners: dict[str, Indices] = {}
        """The sign of each valid corner, twice that of an inverted one, and zero for a flat one."""
        self.before, self._at_rest, flat = (np.empty(count) for _ in range(3))
        """The worst valid corner of each cell, and the worst of all."""
        for kind, span in topology.spans.items():
            is_bilinear = kind in ("quad", "hexahedron") and not self.by_faces
            flat[span] = FLAT if is_bilinear else DEGENERATE
        # Where all cells wind one way, the slower look at their neighbours has nothing to add.
        self._signs: Indices = np.ones(count, np.int8)
        self._classify(flat)
        if self._at_rest.max() < 0:
            self._signs = -self._signs
            self._classify(flat)
        if not self._at_rest.min() > 0:
            guess, self._signs = self._signs, orientation(reference).astype(np.int8)
            if not np.array_equal(guess, self._signs):
                self._classify(flat)
        self.reversed: Indices = np.flatnonzero(self._signs < 0 if source.is_wound else ())
        """The cells that are wound against the rule of the mesh's file format."""
        self._is_flat = np.abs(self._at_rest) <= flat
        # Beside a flat corner the Jacobian dips below zero at the least motion, unless the corner
        # is one of a collapsed edge that cannot open.
        self._is_searched = (self._at_rest > flat) | self._are_only_collapsed(self._is_flat)
        hidden = self._mark_hidden_folds(points, self._at_rest, self._is_searched)
        self._was_searchable = self._is_searched | (self._at_rest < -flat)
        self._is_searched[hidden] = False
        self._folded = self._folds(points)
        self._at_rest[self._folded] = -np.abs(self._at_rest[self._folded])
        self._is_flat[hidden] = self._is_flat[self._folded] = False
        self.degenerate: Mask = self._at_rest <= flat
        self._poor = np.flatnonzero(self.degenerate)
        self._watch = PoorCells(topology, points, self._poor, self._signs, self.by_faces)
        self._tangled = np.union1d(hidden, self._folded)
        if np.array_equal(self._at_rest, self.before):
            self._at_rest = self.before

    def check(self, points: Floats | None = None, repair: bool = False) -> Verdict:
        """Return the verdict on ``points``, or without them on the reference itself.

        A ``repair`` also has to put right the cells that are inverted in the reference.
        """
        if points is None:
            worst, is_inverted = self._at_rest.copy(), self.degenerate & ~self._is_flat
            worst[self.reversed], is_inverted[self.reversed] = -np.abs(worst[self.reversed]), True
            inverted, flat = (
                np.flatnonzero(is_inverted),
                np.flatnonzero(self._is_flat & ~is_inverted),
            )
            return Verdict(self, self.reference.points, worst, inverted, flat)
        worst, sizes = np.empty((2, self.topology.cell_count))

        def find_worst(kind: str, rows: slice, span: slice, jacobians: Floats) -> None:
            corners = self._corners[kind][rows]
            run(_worst, len(jacobians), jacobians, corners, repair, out=(worst[span],))

        self._visit(points, sizes, find_worst)
        searched = self._was_searchable if repair else self._is_searched
        self._mark_hidden_folds(points, worst, searched & (worst > DEGENERATE))
        folded = self._folds(points, None if len(self._folded) else self.reference.points)
        old_folds = folded[:0]
        if len(self._folded) and not repair:
            near = self.topology.cells_at(self.topology.nodes_of(mask_of(len(worst), self._folded)))
            old_folds, folded = folded[near[folded]], folded[~near[folded]]
        worst[folded] = -np.abs(worst[folded])
        poor, (watched, is_inverted, is_worse) = self._poor, self._watch.compare(points)
        worst[poor[watched <= 0]] = np.minimum(worst[poor], watched)[watched <= 0]
        if repair:
            worst[self.reversed] = -np.abs(worst[self.reversed])
        elif len(hidden := np.setdiff1d(self._tangled, self._folded)):
            is_inverted |= np.isin(
                poor, self._mark_hidden_folds(points, worst.copy(), mask_of(len(worst), hidden))
            )
        inverted = np.flatnonzero(worst <= DEGENERATE)
        still, worse = (
            np.setdiff1d(x, inverted) for x in (np.r_[poor[is_inverted], old_folds], poor[is_worse])
        )
        return Verdict(self, points, worst, inverted, poor, self.before, sizes, still, worse)

    @cached_property
    def boundary(self) -> Boundary:
        return Boundary(self.reference, self._signs, self._tied)

    @property
    def signs(self) -> Indices:
        """How each cell winds."""
        return self._signs

    def corner_signs(self, kind: str) -> Indices:
        """Return the sign of each corner that is valid in the reference, else zero."""
        corners = self._corners[kind][:, : len(CELL_TYPES[kind].corners)]
        return corners * (np.abs(corners) == 1)

    def _visit(
        self, points: Floats, sizes: Floats, use: Callable[[str, slice, slice, Floats], None]
    ) -> None:
        """Fill ``sizes``, and ``use`` the Jacobians of some rows of a block, which span some cells.

        Those of a whole block would take as much memory as its cells.
        """
        topology, points = self.topology, np.ascontiguousarray(points)

        def visit(kind: str, rows: slice) -> None:
            first = topology.spans[kind].start
            span = slice(first + rows.start, first + rows.stop)
            use(kind, rows, span, corner_jacobians(topology, points, kind, sizes[span], rows))

        for kind, span in topology.spans.items():
            if self.by_faces:
                found = pyramids(topology, points, kind)
                sizes[span] = found.volumes
                use(kind, slice(None), span, found.cosines)
            else:
                for_each(partial(visit, kind), chunks(span.stop - span.start))

    def _classify(self, flat: Floats) -> None:
        def classify(kind: str, rows: slice, span: slice, jacobians: Floats) -> None:
            shape = len(self.topology.cells[kind]), jacobians.shape[1]
            corners = self._corners.setdefault(kind, np.empty(shape, np.int8))
            out = (corners[rows], self.before[span], self._at_rest[span])
            run(_classify, len(jacobians), jacobians, self._signs[span], flat[span.start], out=out)

        self._visit(self.reference.points, self.sizes, classify)

    def _are_only_collapsed(self, cells: Mask) -> Mask:
        """Which of the ``cells`` have no flat corners but those at a repeated node."""
        found = np.zeros(len(cells), bool)
        for kind, span in () if self.by_faces else self.topology.spans.items():
            own, corners = cells[span], CELL_TYPES[kind].corners
            nodes = np.sort(self.topology.cells[kind][own][:, corners], axis=2)
            repeats = (nodes[..., 1:] == nodes[..., :-1]).any(axis=2)
            found[span][own] = (repeats | (self._corners[kind][own, : len(corners)] != 0)).all(
                axis=1
            )
        return found

    def _mark_hidden_folds(self, points: Floats, worst: Floats, searched: Mask) -> Indices:
        """Lower ``worst`` in the cells that fold between their corners, and return those."""
        found = [np.empty(0, np.int64)]
        for kind, span in () if self.by_faces else self.topology.spans.items():
            rows, values = hidden_folds(
                points, kind, self.topology.cells[kind], self._signs[span], searched[span]
            )
            worst[span][rows] = values
            found.append(span.start + rows)
        return np.concatenate(found)

    def _folds(self, points: Floats, before: Floats | None = None) -> Indices:
        if self.reference.cell_dim == self.reference.dim:
            return np.empty(0, np.int64)
        return np.flatnonzero(folded_cells(self.topology, points, before))


@kernel
def _classify(
    start: int,
    stop: int,
    jacobians: Floats,
    signs: Indices,
    flat: float,
    corners: Indices,
    valid: Floats,
    every: Floats,
) -> None:
    for cell in range(start, stop):
        valid[cell] = every[cell] = 1.0
        for k in range(jacobians.shape[1]):
            value = signs[cell] * jacobians[cell, k]
            every[cell] = min(every[cell], max(value, -1.0))
            corners[cell, k] = signs[cell] * (2 * (value < -flat) + (value > flat))
            if value > flat:
                valid[cell] = min(valid[cell], value)


@kernel
def _worst(
    start: int, stop: int, jacobians: Floats, corners: Indices, repair: bool, worst: Floats
) -> None:
    for cell in range(start, stop):
        least, total = 1.0, 0.0
        for k in range(jacobians.shape[1]):
            code = np.float64(corners[cell, k])
            sign = code if abs(code) < 2 else code / 2 * repair
            value = sign * jacobians[cell, k] + (1 - sign * sign)
            least, total = min(least, value), total + value
        worst[cell] = max(least, -1.0) if total == total else -1.0
