"""What every operation returns."""

from dataclasses import dataclass, replace
from html import escape
from typing import Any, TypeVar

from morphfem._core.arrays import Floats
from morphfem._core.storage import Stored
from morphfem.errors import InvertedCellsError, counted, place
from morphfem.geometry.quality import Quality, cell_counts, verdict_of, worst_place
from morphfem.geometry.verdict import Verdict
from morphfem.mesh.mesh import Mesh

REVERSED = (
    "The cells there are wound the wrong way for this file format. No move mends that: list their "
    "nodes in the opposite order."
)


@dataclass(frozen=True, eq=False, repr=False)
class Result(Stored):
    """A changed mesh, with its quality and the method that made it.

    Every operation that moves nodes returns one. Print it for a short report.

    Attributes
    ----------
    mesh : Mesh
        The mesh with its new coordinates.
    quality : Quality
        The quality of ``mesh``, usually with the mesh before the change as its reference.
    method : object
        What ran, with every automatic choice filled in: a ``Method``, or the ``Smoothing``,
        ``Regularization``, ``FormFinding`` or ``DesignStep`` of those operations.
    seconds : float
        The wall-clock time of the call.
    history : tuple of float
        The residual of each iteration. It is empty for methods that do not iterate.
    notes : tuple of str
        What you should know about the result, such as a stall.

    See Also
    --------
    Deformation, Regularized

    Examples
    --------
    >>> import morphfem as mf
    >>> points = [(0, 0), (2, 0), (2, 2), (0, 2), (0.6, 0.8)]
    >>> mesh = mf.Mesh(points, {"triangle": [(0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)]})
    >>> result = mf.smooth(mesh)
    >>> result
    <Result of Smoothing: 4 cells, 0 inverted>
    >>> result.quality.worst > result.quality.worst_before
    True
    """

    mesh: Mesh
    quality: Quality
    method: Any
    seconds: float
    history: tuple[float, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def points(self) -> Floats:
        """The new coordinates, shape ``(nodes, dim)``; the same as ``mesh.points``."""
        return self.mesh.points

    def summary(self) -> dict[str, Any]:
        """Return the report as plain numbers and strings, which suit JSON.

        Returns
        -------
        dict
            It has ``method``, ``seconds`` and ``notes``; the counts ``cells``, ``inverted``,
            ``degenerate`` and ``crossings``; and the smallest scaled Jacobians ``worst_before`` and
            ``worst``.
        """
        return {
            "method": str(self.method),
            "seconds": self.seconds,
            "cells": len(self.quality.scaled_jacobian),
            "inverted": len(self.quality.inverted),
            "degenerate": len(self.quality.degenerate),
            "crossings": len(self.quality.crossings),
            "worst_before": self.quality.worst_before,
            "worst": self.quality.worst,
            "notes": list(self.notes),
        }

    def __str__(self) -> str:
        before = self.quality.worst_before
        change = "" if before is None else f"{before:.3g} before, "
        return "\n".join(
            [
                f"method: {self.method}",
                f"time: {self.seconds:.3g} s",
                f"mesh: {cell_counts(self.quality)}",
                f"worst scaled Jacobian: {change}{self.quality.worst:.3g} after, "
                f"near {worst_place(self.quality)}",
                *(f"note: {note}" for note in self.notes),
            ]
        )

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} of {type(self.method).__name__}: {cell_counts(self.quality)}>"
        )

    def _repr_html_(self) -> str:
        return f"<pre>{escape(str(self))}</pre>"


class Operation(Stored):
    """Base of the objects that are set up for one mesh, and return a ``Result`` from each call."""

    _check: bool
    _delegates: tuple[str, ...] = ()
    """The attributes that cache other operations, which were made with the same ``_check``."""

    @property
    def _original(self) -> Mesh:
        raise NotImplementedError


AnyResult = TypeVar("AnyResult", bound=Result)


def original_of(operation: Operation) -> Mesh:
    """Return the mesh that the results of an operation are moved copies of."""
    return operation._original


def checking(operation: Operation) -> Operation:
    """Return an operation with the same set-up that raises for an invalid mesh."""
    if operation._check:
        return operation
    # A copy by the copy module would repeat the set-up.
    twin = object.__new__(type(operation))
    vars(twin).update({k: v for k, v in vars(operation).items() if k not in operation._delegates})
    twin._check = True
    return twin


def fault_of(verdict: Verdict) -> str:
    """Say what is wrong with an invalid mesh, and where."""
    if count := len(verdict.inverted):
        return inversion(count, verdict.place(verdict.inverted))
    if verdict.faults:
        return verdict.faults[0]
    return f"the boundary crosses itself near {place(verdict.crossed[0])}"


def inversion(count: int, where: str) -> str:
    return f"{counted(count, 'cell')} invert{'s' * (count == 1)} near {where}"


def invalid_mesh_error(
    result: Result, advice: str, valid_fraction: float | None = None, verdict: Verdict | None = None
) -> InvertedCellsError:
    """Return the error for an invalid result: what failed, where, and then ``advice``."""
    verdict = verdict or verdict_of(result.quality)
    message = fault_of(verdict)
    if valid_fraction is not None:
        message += f"; {int(100 * valid_fraction + 1e-9)}% of this motion is valid"
    return InvertedCellsError(
        f"{message}. {advice}".rstrip(), result, verdict.failed, valid_fraction
    )


def with_notes(result: AnyResult, *notes: str, verdict: Verdict | None = None) -> AnyResult:
    """Add ``notes``, and then what the verdict has to say."""
    verdict = verdict or verdict_of(result.quality)
    fault = () if verdict.valid else (fault_of(verdict),)
    return replace(
        result, notes=tuple(dict.fromkeys((*result.notes, *notes, *fault, *verdict.notes)))
    )
