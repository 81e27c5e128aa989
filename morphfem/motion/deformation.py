"""The result of moving a mesh, with its derivatives."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from morphfem._core import checks
from morphfem._core.arrays import Floats, Indices, read_only
from morphfem.errors import InputError, place
from morphfem.geometry.quality import Quality
from morphfem.motion.methods.base import LinearMap, Solution
from morphfem.motion.methods.problem import Problem
from morphfem.result import Result


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Deformation(Result):
    """A moved mesh with its derivatives, which ``deform`` and a ``Deformer`` return.

    It has every attribute of a ``Result``. The derivatives are those of the method that ran. They
    belong to this result, so later moves do not change them. A pickled copy keeps its mesh and
    quality, but raises ``InputError`` for ``nodes``, ``directions`` and the derivatives.

    Attributes
    ----------
    mesh, quality, seconds, history, notes
        As in ``Result``.
    method : Method
        The method that ran, with every automatic choice filled in. Pass it as ``method=`` to make
        the same choices for other motions.

    Examples
    --------
    >>> import numpy as np
    >>> import morphfem as mf
    >>> square = mf.Mesh.from_blocks([np.stack(np.mgrid[0:1:5j, 0:1:5j], axis=-1)])
    >>> sides = ["block0:imin", "block0:imax"]
    >>> result = mf.deform(square, {"block0:jmax": mf.Translate((0, 0.2))}, sliding=sides)
    >>> d_points = np.zeros_like(result.points)
    >>> d_points[12, 1] = 1  # The objective is the height of the middle node.
    >>> gradient = result.vjp(d_points)
    >>> gradient.shape, round(float(gradient[:, 1].sum()), 3)
    ((5, 2), 0.5)
    """

    _problem: Problem | None = None
    _solution: Solution | None = None

    @property
    def nodes(self) -> Indices:
        """The indices of the moved nodes, in the order of the rows of a displacement."""
        return read_only(self._linearization[0].moved)

    @property
    def directions(self) -> Floats:
        """The unit direction in which ``Along`` moves each node, shape ``(len(nodes), dim)``.

        The rows of the other moved nodes are zero. The gradient with respect to the values of
        ``Along`` is ``(result.vjp(d_points) * result.directions).sum(axis=1)``.
        """
        problem = self._linearization[0]
        guided, field = problem.conditions.guided, np.zeros_like(self.points)
        field[guided.nodes[::-1]] = guided.directions[::-1]
        gaps = np.abs(field[guided.nodes] - guided.directions).max(axis=1)
        if (gaps > 1e-12).any():
            where = place(problem.mesh.points[guided.nodes[gaps.argmax()]])
            raise InputError(
                f"the node at {where} is moved along two directions, so one value does not "
                "describe it; differentiate by its displacement"
            )
        return field[problem.moved]

    def jvp(self, d_displacement: ArrayLike) -> Floats:
        """Return the change of ``points`` for a small change of the displacement (forward mode).

        Parameters
        ----------
        d_displacement : array_like, shape (len(nodes), dim)
            The change of the displacement of ``nodes``. After a move by ``Along``, it may also be
            the change of its values, shape ``(len(nodes),)``.

        Returns
        -------
        ndarray, shaped like ``points``

        Raises
        ------
        InputError
            If the shape is wrong, or the result has no derivatives.
        """
        problem, solution = self._linearization
        shape = (len(problem.moved), self.mesh.dim)
        change = checks.finite_array("d_displacement", d_displacement)
        if problem.conditions.along and change.shape == shape[:1]:  # Of the values of Along.
            change = change[:, None] * self.directions
        change = checks.finite_array("d_displacement", change, shape)
        return solution.jvp(problem.prescribe(change))

    def vjp(self, d_points: ArrayLike) -> Floats:
        """Carry a gradient from all points back to the displacement (reverse mode).

        Parameters
        ----------
        d_points : array_like, shaped like ``points``
            The gradient of an objective with respect to ``points``, as an adjoint solver gives it.

        Returns
        -------
        ndarray, shape (len(nodes), dim)
            The gradient of that objective with respect to the displacement of ``nodes``.

        Raises
        ------
        InputError
            If the shape is wrong, or the result has no derivatives.
        """
        problem, solution = self._linearization
        gradient = checks.finite_array("d_points", d_points, self.points.shape, copies=False)
        return problem.prescribe_transposed(solution.vjp(read_only(gradient)))

    def jacobian(self) -> LinearOperator:
        """Return the derivative of ``points.ravel()`` with respect to ``displacement.ravel()``.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator, shape (points.size, len(nodes) * dim)
            Its products call ``jvp`` and ``vjp``; no matrix is formed.
        """
        return as_operator(self.jvp, self.vjp, (len(self.nodes), self.mesh.dim), self.points.shape)

    @property
    def _linearization(self) -> tuple[Problem, Solution]:
        if self._problem is None or self._solution is None:
            raise InputError("a pickled result has no derivatives; take them before pickling")
        return self._problem, self._solution

    def _state(self) -> dict[str, Any]:
        # Factorizations cannot be pickled, but the mesh should still cross a process pool.
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __deepcopy__(self, memo: dict[int, object]) -> Deformation:
        return self


def as_operator(
    jvp: LinearMap, vjp: LinearMap, given: tuple[int, ...], found: tuple[int, ...]
) -> LinearOperator:
    """Return a map between arrays of two shapes as one between flat vectors."""
    return LinearOperator(
        (math.prod(found), math.prod(given)),
        matvec=lambda change: jvp(change.reshape(given)).ravel(),
        rmatvec=lambda gradient: vjp(gradient.reshape(found)).ravel(),
        dtype=np.float64,
    )


def mapped(
    result: Deformation, report: Quality, forward: LinearMap, backward: LinearMap
) -> Deformation:
    """Return the result for a mesh that a linear map and its transpose tie to ``result.mesh``."""
    inner = result._linearization[1]
    solution = replace(
        inner, jvp=lambda x: forward(inner.jvp(x)), vjp=lambda x: inner.vjp(backward(x))
    )
    return replace(result, mesh=report.mesh, quality=report, _solution=solution)
