"""The set-up and the moves of the ranks that have cells."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from morphfem._core import checks
from morphfem._core.arrays import Floats, Indices, no_progress
from morphfem.constraints.conditions import Conditions, conditions_on
from morphfem.constraints.parting import joint_notes
from morphfem.errors import InputError, place
from morphfem.geometry.quality import Quality, quality_of
from morphfem.geometry.validity import Validity, is_face_based
from morphfem.mesh.base import amend, source_of
from morphfem.mesh.groups import nodes_in_order
from morphfem.motion.affine import Affine
from morphfem.motion.along import Along
from morphfem.motion.methods.auto import Auto
from morphfem.motion.methods.base import Method, Solution, constrained
from morphfem.motion.methods.problem import Problem
from morphfem.motion.paths import evaluated, path_of, require_each, valid_fraction
from morphfem.parallel.agreement import agreed, require_alike
from morphfem.parallel.arguments import Arguments, serial_only
from morphfem.parallel.auto import SharedChooser
from morphfem.parallel.fit import require_distinct_cells, unjoined_notes
from morphfem.parallel.halo import Halo
from morphfem.parallel.piece import Piece, PiecePath, SharedVerdict
from morphfem.parallel.skin import Skin
from morphfem.result import inversion

# Copies of a node may differ by this fraction of the largest value.
_SAME_PLACE, _SAME_VALUE = 1e-6, 1e-9


@dataclass(frozen=True)
class Report:
    """What holds for the whole mesh."""

    method: Method
    figures: dict[str, Any]
    notes: tuple[str, ...]
    error: str = ""
    valid_fraction: float | None = None


class PieceMover:
    def __init__(self, given: Arguments, comm: Any) -> None:
        assert given.piece is not None
        self.comm, self._given = comm, given
        self.halo = Halo(comm, given.ids)
        self.require_equal(
            given.piece.points, _SAME_PLACE, "its position, so the pieces do not fit"
        )
        require_distinct_cells(given.piece, self.halo)
        source = replace(
            source_of(given.piece),
            is_face_based=bool(self.halo.largest(is_face_based(given.piece))),
        )
        validity = agreed(comm, partial(Validity, amend(given.piece, source=source)))
        paired = [name for pair in given.periodic for name in pair[:2]]
        names = [*paired, *(name for names in given.roles.values() for name in names)]
        self.skin = Skin(validity.reference, self.halo, validity.signs, names, paired)
        known = sorted(set().union(*comm.allgather(set(given.piece.groups))))
        for name in (name for name in names if name not in known):
            amend(self.skin.mesh, groups=dict.fromkeys(known, given.ids)).group(name)
        self._notes = unjoined_notes(self.skin)
        self.whole = Problem(self._conditions(), no_progress)
        self.piece = Piece(validity, self.skin, self.whole, self._progress)
        self.nodes = nodes_in_order(
            given.piece, (name for name in given.roles["moving"] if name in given.piece.groups)
        )
        if isinstance(given.method, Auto):
            chooser = SharedChooser(self.piece)
            self._first = constrained(given.method, chooser.first, self.piece)
            self._mover = constrained(
                given.method, lambda path: chooser.best(path, chooser.first(path)), self.piece
            )
        else:
            self._first = self._mover = constrained(
                given.method, given.method.prepare(self.piece), self.piece
            )

    def _conditions(self) -> Conditions:
        given = self._given
        roles: dict[str, Any] = given.roles
        conditions = conditions_on(
            self.skin.mesh, periodic=given.periodic, declared=given.declared, **roles
        )
        if len(conditions.moved) == 0:
            raise InputError("nothing moves: name at least one group that has nodes")
        if conditions.surface and not conditions.surface.is_flat(conditions.constraints.dirichlet):
            raise serial_only(f"sliding on the curved group {conditions.curved[0]!r}")
        if conditions.joins.ties:
            raise serial_only("a mesh with hanging nodes")
        return conditions

    def _progress(self, stage: str, done: float) -> None:
        """The user's function may raise on one rank, which then stops all."""
        agreed(self.comm, lambda: self._given.progress(stage, done))

    def require_equal(self, field: Floats, tolerance: float, what: str) -> None:
        """Raise unless all ranks have the same row for each node that they share."""
        gaps = np.abs(self.halo.from_owners(field.copy()) - field).max(axis=1)
        limit = tolerance * self.halo.largest(np.abs(field).max())

        def require() -> None:
            if gaps.max() > limit:
                raise InputError(
                    f"the ranks that share node {self.halo.ids[gaps.argmax()]} differ in {what}"
                )

        agreed(self.comm, require)

    def field(self, name: str, values: ArrayLike) -> Floats:
        return agreed(
            self.comm, lambda: checks.finite_array(name, values, self.piece.mesh.points.shape)
        )

    def summed(self, contributions: ArrayLike) -> Floats:
        return self.halo.summed(self.field("contributions", contributions).copy())

    def on_skin(self, nodes: Indices, wanted: Indices, values: Callable[[], Floats]) -> Floats:
        """Collect the rows that each rank gives for its ``nodes``, for some nodes of the skin."""
        parts = self.comm.allgather((self.skin.row_of[nodes], agreed(self.comm, values)))
        rows, given = (np.concatenate(column) for column in zip(*parts, strict=True))
        field = np.zeros_like(self.skin.mesh.points)
        field[rows] = given
        gaps = np.abs(field[rows] - given).max(axis=1)
        if (
            gaps.max(initial=0)
            > _SAME_VALUE * np.abs(given).max(initial=0)
            + 1e-14 * np.abs(self.skin.mesh.points).max()
        ):
            node = self.skin.mesh.node_ids[rows[gaps.argmax()]]
            raise InputError(f"the ranks that share node {node} differ in its displacement")
        return field[wanted]

    def _path(self, given: Any) -> PiecePath:
        """A motion that follows an arc stays what it is, and any other becomes rows on the skin."""
        mesh, moving = self.piece.mesh, self._given.roles["moving"]
        is_mapping = isinstance(given, Mapping)
        agreed(self.comm, lambda: require_each(given, moving) if is_mapping else None)
        motions = {name: given[name] for name in moving} if is_mapping else {"": given}
        require_alike(
            self.comm,
            "the motion",
            {k: m if isinstance(m, Affine) else isinstance(m, Along) for k, m in motions.items()},
        )
        for name, motion in motions.items():
            if isinstance(motion, Along):
                raise serial_only("Along")
            if not isinstance(motion, Affine):
                nodes = mesh.groups.get(name, self.nodes[:0]) if is_mapping else self.nodes
                wanted = self.skin.mesh.group(name) if is_mapping else self.whole.moved
                title = repr(name) if is_mapping else "the moving nodes"
                motions[name] = self.on_skin(
                    nodes, wanted, partial(rows_for, motion, mesh.points[nodes], title)
                )
        return self.piece.path(path_of(self.whole, motions if is_mapping else motions[""]))

    def __call__(self, displacement: Any) -> "Move":
        path = self._path(displacement)
        solution = self._mover(path)
        verdict = self.piece.check(solution.displacement, solution._verdict)
        assert self._given.piece is not None
        quality = quality_of(verdict.own, self._given.piece)
        return Move(self, solution, quality, solution.method, self._report(path, solution, verdict))

    def _report(self, path: PiecePath, solution: Solution, verdict: SharedVerdict) -> Report:
        conditions, skin = self.whole.conditions, self.skin
        counts = self.halo.total([len(verdict.worst), len(verdict.degenerate)])
        figures = {
            "cells": int(counts[0]),
            "inverted": verdict.count,
            "degenerate": int(counts[1]),
            "crossings": len(verdict.crossed),
            "worst_before": float(verdict.least[1]),
            "worst": float(verdict.least[0]),
        }
        departures = conditions.departures(path.whole.end)
        notes = [
            *self._notes,
            *departures,
            *joint_notes(conditions.joins, skin.mesh.points, skin.gathered(verdict.points)),
        ]
        listed = self.comm.allgather(verdict.notes)
        for rank, own in enumerate(listed):
            notes += [
                note if all(note in other for other in listed) else f"on rank {rank}: {note}"
                for note in own
            ]
        report = Report(solution.method, figures, tuple(dict.fromkeys(notes)))
        if verdict.valid:
            return report
        fault = self._fault(verdict)
        report = replace(report, notes=(*report.notes, fault))
        if not self._given.check:
            return report

        def passes(fraction: float) -> bool:
            return self.piece.check(
                self._first(self.piece.path(path.whole.up_to(fraction))).displacement
            ).valid

        fraction = valid_fraction(solution, passes, self._progress)
        cure = (
            f"Note that {departures[0]}."
            if departures
            else "Check the motion, let the boundaries next to it slide, or try the sturdier "
            "methods that one process has."
        )
        return replace(
            report,
            error=f"{fault}; {fraction:.0%} of this motion is valid. {cure}",
            valid_fraction=fraction,
        )

    def _fault(self, verdict: SharedVerdict) -> str:
        if not verdict.count:
            return f"the boundary crosses itself near {place(verdict.crossed[0])}"
        own = verdict.inverted
        worst = (verdict.worst[own].min(), verdict.place(own)) if len(own) else (np.inf, "")
        return inversion(verdict.count, min(self.comm.allgather(worst))[1])


def rows_for(motion: Any, points: Floats, name: str) -> Floats:
    """A rank without such nodes may give anything empty, and its function is not called."""
    if len(points) == 0 and (motion is None or callable(motion) or np.size(motion) == 0):
        return points
    return evaluated(motion, points, name)


@dataclass(frozen=True, eq=False)
class Move:
    mover: PieceMover
    solution: Solution
    quality: Quality
    method: Method
    report: Report

    def jvp(self, change: ArrayLike) -> Floats:
        mover = self.mover
        own = partial(rows_for, change, mover.piece.mesh.points[mover.nodes], "the moving nodes")
        rows = mover.on_skin(mover.nodes, mover.whole.moved, own)
        return self.solution.jvp(mover.skin.on_piece(mover.whole.prescribe(rows)))

    def vjp(self, given: ArrayLike) -> Floats:
        mover, whole = self.mover, self.mover.whole
        gradient = mover.field("d_points", given)
        mover.require_equal(
            gradient, _SAME_VALUE, "d_points; add their parts up with deformer.summed"
        )
        field = np.zeros_like(whole.mesh.points)
        gradient = self.solution.vjp(mover.halo.from_owners(gradient.copy()))
        field[whole.moved] = whole.prescribe_transposed(mover.skin.gathered(gradient))
        return field[mover.skin.row_of[mover.nodes]]
