"""The quality of a mesh, alone or against a reference."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from html import escape
from typing import Any

import numpy as np

from morphfem._core.arrays import Floats, Indices, read_only
from morphfem._core.storage import Stored
from morphfem.errors import InputError, counted, place
from morphfem.geometry import measures
from morphfem.geometry.attached import AttachedValidity
from morphfem.geometry.distortion import log_distortion
from morphfem.geometry.face_measures import face_measures
from morphfem.geometry.jacobians import orientation
from morphfem.geometry.validity import Validity
from morphfem.geometry.verdict import Verdict
from morphfem.geometry.volumes import in_chunks, signed_volumes
from morphfem.mesh.base import amend, moved_to, topology_of
from morphfem.mesh.cells import CELL_TYPES
from morphfem.mesh.mesh import Mesh, as_mesh, as_reference

SHAPE_MEASURES = (
    "scaled_jacobian",
    "aspect_ratio",
    "skewness",
    "volume",
    "distortion",
    "orthogonality",
)


FACE_MEASURES = ("non_orthogonality", "face_skewness")
ALL_MEASURES = (*SHAPE_MEASURES, "angle_change", "size_change")


class Quality(Stored):
    """The quality of each cell of a mesh, and whether the mesh is valid.

    Get one from ``quality``, or as ``result.quality``. It prints as a table.

    Each measure is an array of shape ``(cells,)``, in which the cells are counted through
    ``mesh.cells`` in order. It is computed on first use. The measures that need a cell's corners
    are NaN for general polyhedra.

    Attributes
    ----------
    mesh : Mesh
        The mesh that is measured.
    reference : Mesh or None
        The same mesh before it moved, if that was given.

    Examples
    --------
    >>> import morphfem as mf
    >>> mesh = mf.Mesh([(0, 0), (2, 0), (2, 1), (0, 1)], {"quad": [(0, 1, 2, 3)]})
    >>> report = mf.quality(mesh)
    >>> report
    <Quality: 1 cell, 0 inverted; worst scaled Jacobian 1>
    >>> report.valid, report.aspect_ratio.tolist()
    (True, [2.0])
    """

    def __init__(self, mesh: Mesh, reference: Mesh | None = None) -> None:
        self.mesh = mesh
        self.reference = reference

    @property
    def scaled_jacobian(self) -> Floats:
        """The scaled Jacobian of each cell's worst corner: 1 is ideal, 0 flat, negative inverted.

        In a face-based mesh, such as OpenFOAM's, it is the least cosine between a face's normal and
        the direction from the cell's centroid to that face. This has the sign of the face pyramid's
        volume.

        With a reference, corners that were already degenerate there are left out.
        """
        return read_only(self._verdict.worst)

    @property
    def worst(self) -> float:
        """The smallest scaled Jacobian of the mesh."""
        return float(self.scaled_jacobian.min())

    @property
    def worst_before(self) -> float | None:
        """The smallest scaled Jacobian of the reference, or ``None`` without one."""
        return None if self._verdict.before is None else float(self._verdict.before.min())

    @property
    def inverted(self) -> Indices:
        """The indices of the inverted cells; with a reference, of those that newly inverted."""
        return read_only(self._verdict.inverted)

    @property
    def degenerate(self) -> Indices:
        """The indices of the cells with a flat corner.

        With a reference, these are the cells that were already flat or inverted there.
        """
        return read_only(self._verdict.degenerate)

    @property
    def valid(self) -> bool:
        """Whether no cell is ``inverted``, and the boundary has no ``crossings``."""
        return self._verdict.valid

    @property
    def crossings(self) -> Floats:
        """The points at which the boundary newly crosses itself, one in each row.

        Only a connected part that passes through itself, and did not in the reference, counts.
        Without a reference, a crossing is reported in ``notes`` instead.
        """
        return read_only(self._verdict.crossed)

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences on what leaves the mesh valid but should be known, such as an overlap."""
        return self._verdict.notes

    @property
    def non_orthogonality(self) -> Floats:
        """The non-orthogonality of each cell's worst face, in degrees.

        This is the angle between the face's normal and the line that joins the cell centres, as
        OpenFOAM's checkMesh computes it. It raises ``InputError`` unless the mesh is a volume.
        """
        return self._face_measures[0]

    @property
    def face_skewness(self) -> Floats:
        """The skewness of each cell's worst face, as OpenFOAM's checkMesh computes it.

        It raises ``InputError`` unless the mesh is a volume.
        """
        return self._face_measures[1]

    @cached_property
    def volume(self) -> Floats:
        """The volume of each cell, or its area in 2D and on surfaces. It is never negative."""
        topology = topology_of(self.mesh)
        blocks = [signed_volumes(topology, self.mesh.points, kind) for kind in topology.cells]
        return np.abs(np.concatenate(blocks))

    @cached_property
    def aspect_ratio(self) -> Floats:
        """The longest edge of each cell divided by its shortest."""
        return _per_cell(measures.aspect_ratio, self.mesh)

    @cached_property
    def skewness(self) -> Floats:
        """The equiangle skewness of each cell, from 0 (regular faces) to 1 (a flat angle)."""
        return _per_cell(measures.skewness, self.mesh)

    @cached_property
    def distortion(self) -> Floats:
        """The distortion of each cell by the measure of Truong (2005, section 3.3).

        This is the 2-norm, over the simplices at the cell's corners, of the circumradius divided by
        the inradius. Lower is better.
        """
        return np.exp(self._log_distortion("radius-ratio"))

    @cached_property
    def orthogonality(self) -> Floats:
        """The product of the scaled Jacobians of each cell's corners (Hicken and Zingg, Eq. 9)."""
        product = np.exp(-self._log_distortion("orthogonality"))
        return np.where(self.scaled_jacobian < 0, -product, product)

    @cached_property
    def angle_change(self) -> Floats:
        """The largest change of an angle of each cell from the reference, in degrees.

        It raises ``InputError`` if there is no reference.
        """

        def change(nodes: Floats, before: Floats, cell: Any) -> Floats:
            after = measures.face_angles(nodes, cell)
            return np.abs(after - measures.face_angles(before, cell)).max(axis=1)

        return _per_cell(change, self.mesh, self._required_reference("angle_change"))

    @cached_property
    def size_change(self) -> Floats:
        """The volume of each cell divided by its volume in the reference.

        It raises ``InputError`` if there is no reference.
        """
        before = Quality(self._required_reference("size_change")).volume
        return np.divide(self.volume, before, np.full(len(before), np.nan), where=before > 0)

    def fields(self) -> dict[str, Floats]:
        """Return the measures by name.

        Returns
        -------
        dict of str to ndarray of shape (cells,)
            ``angle_change`` and ``size_change`` are among them if there is a reference, and
            ``non_orthogonality`` and ``face_skewness`` if the mesh is face-based.
        """
        names = SHAPE_MEASURES if self.reference is None else ALL_MEASURES
        faces = FACE_MEASURES if self._verdict.validity.by_faces else ()
        return {name: getattr(self, name) for name in (*names, *faces)}

    def summary(self) -> dict[str, Any]:
        """Return the report as plain numbers and strings, which suit JSON.

        Returns
        -------
        dict
            It has the counts ``cells``, ``inverted``, ``degenerate`` and ``crossings``, and the
            ``notes``. Each measure of ``fields`` has a dict with the ``min``, ``median`` and
            ``max`` of its finite values.
        """
        summary: dict[str, Any] = {
            "cells": len(self.scaled_jacobian),
            "inverted": len(self.inverted),
            "degenerate": len(self.degenerate),
            "crossings": len(self.crossings),
            "notes": list(self.notes),
        }
        for name, values in self.fields().items():
            if len(finite := values[np.isfinite(values)]):
                figures = np.quantile(finite, [0, 0.5, 1]).tolist()
                summary[name] = dict(zip(("min", "median", "max"), figures, strict=True))
        return summary

    def __str__(self) -> str:
        lines = [f"{cell_counts(self)}; worst near {worst_place(self)}"]
        lines.append(f"{'':<18}{'min':>11}{'median':>11}{'max':>11}")
        for name, row in self.summary().items():
            if isinstance(row, dict):
                figures = "".join(f"{value:>11.4g}" for value in row.values())
                lines.append(f"{name.replace('_', ' '):<18}{figures}")
        return "\n".join([*lines, *(f"note: {note}" for note in self.notes)])

    def __repr__(self) -> str:
        return f"<Quality: {cell_counts(self)}; worst scaled Jacobian {self.worst:.3g}>"

    def _repr_html_(self) -> str:
        return f"<pre>{escape(str(self))}</pre>"

    def _state(self) -> dict[str, Any]:
        return {"mesh": self.mesh, "reference": self.reference}

    @cached_property
    def _verdict(self) -> Verdict:
        if self.reference is None:
            return Validity(self.mesh).check()
        verdict = Validity(self.reference).check(self.mesh.points)
        return AttachedValidity(self.reference).added_to(verdict)

    @cached_property
    def _face_measures(self) -> tuple[Floats, Floats]:
        if self.mesh.cell_dim < 3:
            raise InputError("non_orthogonality and face_skewness need a volume mesh")
        return face_measures(topology_of(self.mesh), self.mesh.points, orientation(self.mesh))

    def _log_distortion(self, measure: str) -> Floats:
        topology = topology_of(self.mesh)
        values = np.full(topology.cell_count, np.nan)
        for kind in topology.cells.keys() - topology.polyhedra.keys():
            cell, span = CELL_TYPES[kind], topology.spans[kind]
            values[span] = log_distortion(measure, self.mesh.points, cell, topology.cells[kind])
            if measure == "orthogonality":
                values[span] += len(cell.corners) * np.log(cell.ideal_determinant)
        return values

    def _required_reference(self, measure: str) -> Mesh:
        if self.reference is None:
            raise InputError(f"{measure} needs a reference: call quality(mesh, reference)")
        return self.reference


def quality(mesh: Mesh, reference: Mesh | None = None) -> Quality:
    """Measure the cells of a mesh, and check that it is valid.

    Parameters
    ----------
    mesh : Mesh
        The mesh to measure.
    reference : Mesh, optional
        The same mesh before it moved. With it, the changes of angles and sizes are measured too,
        and only new faults make the mesh invalid.

    Returns
    -------
    Quality

    Raises
    ------
    InputError
        If ``reference`` does not have the same nodes and cells as ``mesh``.

    Examples
    --------
    >>> import morphfem as mf
    >>> square = mf.Mesh([(0, 0), (1, 0), (1, 1), (0, 1)], {"quad": [(0, 1, 2, 3)]})
    >>> sheared = square.with_points([(0, 0), (1, 0), (2, 1), (1, 1)])
    >>> report = mf.quality(sheared, reference=square)
    >>> round(report.worst, 3), report.angle_change.round(1).tolist()
    (0.707, [45.0])
    """
    mesh = as_mesh(mesh)
    if reference is not None:
        reference = as_reference(mesh, reference, "reference")
    return Quality(mesh, reference)


def quality_of(
    verdict: Verdict, reference: Mesh, mesh: Mesh | None = None, copies: bool = True
) -> Quality:
    """Return the report for a ``verdict`` on ``reference``, or on a ``mesh`` with its cells.

    Unless it ``copies`` them, its mesh has the verdict's own points.
    """
    mesh, points = mesh or reference, verdict.points
    report = Quality(moved_to(mesh, points) if copies else amend(mesh, points=points), reference)

    report._verdict = verdict
    return report


def verdict_of(report: Quality) -> Verdict:
    return report._verdict


def cell_counts(report: Quality) -> str:
    """Say in a few words how many cells are inverted or degenerate."""
    text = f"{counted(len(report.scaled_jacobian), 'cell')}, {len(report.inverted):,} inverted"
    if count := len(report.degenerate):
        text += f", {count:,} {'' if report.reference is None else 'already '}degenerate"
    return text + (f", crossing near {place(report.crossings[0])}" if len(report.crossings) else "")


def worst_place(report: Quality) -> str:
    """Say where the worst cell is."""
    worst = int(report.scaled_jacobian.argmin())
    return topology_of(report.mesh).place_of(worst, report.mesh.points)


def _per_cell(measure: Callable[..., Floats], *meshes: Mesh) -> Floats:
    parts = []
    for kind, cells in meshes[0].cells.items():
        if kind in CELL_TYPES:
            chunks = zip(*(in_chunks(mesh.points, cells) for mesh in meshes), strict=True)
            parts += [measure(*nodes, CELL_TYPES[kind]) for nodes in chunks]
        else:
            parts.append(np.full(len(cells), np.nan))
    return np.concatenate(parts)
