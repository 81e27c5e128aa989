"""A fixed number of corrections: a linear map whose transpose is the same steps backwards."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from morphfem._core.arrays import Floats
from morphfem.constraints.linear import Constraints
from morphfem.solvers.amg.classical import ClassicalMultigrid
from morphfem.solvers.base import Direct, LinearSolver, Solver, strategy
from morphfem.solvers.system import System

# The fraction of its error that a start keeps after a factorization's steps, if so many reach that.
_DIRECT_ERROR, _MOST_REFINEMENTS = 1e-11, 9
# Where a step leaves more than this, conjugate gradients take over.
_SLOWEST_REFINEMENT = 0.5


class Stationary:
    """Corrects a start ``count`` times by a multigrid cycle, or solves where that is no dearer."""

    def __init__(self, solver: LinearSolver) -> None:
        self.solver, constraints = solver, solver.system.constraints
        self.is_direct = isinstance(solver.solver, Direct)
        # Ties and rotations are in the hierarchy only roughly, and the user's solver may be any.
        cycle = solver.precondition
        is_whole = isinstance(cycle, ClassicalMultigrid) and not constraints.has_rotations
        self._cycle = cast(ClassicalMultigrid, cycle) if is_whole else None

    @staticmethod
    def of(system: System, choice: Solver) -> "Stationary":
        plan = strategy(system, choice)
        if plan.kinds[0] is ClassicalMultigrid:
            plan = replace(
                plan, kinds=(partial(ClassicalMultigrid, stands_alone=True), *plan.kinds[1:])
            )
        return Stationary(LinearSolver(system, plan))

    def constrained(self, constraints: Constraints) -> "Stationary":
        return Stationary(self.solver.constrained(constraints))

    @property
    def is_exact(self) -> bool:
        """Whether more corrections would change nothing."""
        return self._cycle is None

    def corrected(
        self, load: Floats | None, start: Floats, count: int, room: Floats | None = None
    ) -> Floats:
        """Return ``start``, to which an allowed field has been added.

        A cycle may work in the flat array ``room``.
        """
        system = self.solver.system
        if not self._steps(count):
            return self.solver.derivative(load, start)
        for _ in range(self._steps(count)):
            if self._cycle and system.mass is None:
                self._cycle.apply(load, start, start, adds=True, room=room)
            else:
                residual = np.zeros(start.shape) if load is None else load.copy()
                system.subtract_product(start, residual)
                start += self._answer(residual)
        return start

    def balanced(
        self,
        misfit: Callable[[Floats, Floats], None],
        start: Floats,
        count: int,
        room: Floats | None,
    ) -> Floats:
        """Like ``corrected``, where ``misfit(field, out)`` stores a residual with more digits.

        A single cycle may work in ``room``, once ``misfit`` has no more need of it.
        """
        steps, room = self._steps(count), room if count == 1 else None
        residual = (
            np.empty_like(start) if room is None else room[-start.size :].reshape(start.shape)
        )
        if not steps:
            misfit(np.zeros(start.shape), residual)
            return self.solver.derivative(residual, start)
        for _ in range(steps):
            misfit(start, residual)
            if self._cycle:
                self._cycle.apply(residual, None, start, adds=True, room=room)
            else:
                start += self._answer(residual)
        return start

    def transposed(
        self, gradient: Floats, count: int, room: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return the gradients by ``load`` and by ``start``; ``gradient`` is overwritten."""
        if not self._steps(count):
            return self.solver.adjoint(gradient)
        d_load = None
        for _ in range(self._steps(count)):
            answer = self._answer(gradient, room)
            self.solver.system.subtract_product(answer, gradient)
            d_load = answer if d_load is None else np.add(d_load, answer, out=d_load)
        assert d_load is not None
        return d_load, gradient

    def _answer(self, residual: Floats, room: Floats | None = None) -> Floats:
        """The reactions in ``residual`` do no harm, unless there are ties."""
        if self._cycle:
            answer = np.empty_like(residual)
            self._cycle.apply(residual, None, answer, adds=False, room=room)
            return answer
        constraints = self.solver.system.constraints
        return self.solver.precondition(
            constraints.project(residual) if constraints.ties else residual
        )

    def _steps(self, count: int) -> int:
        """Zero stands for a solve in full."""
        return self._refinements if self.is_direct else count if self._cycle else 0

    @cached_property
    def _refinements(self) -> int:
        """A factorization loses up to the square of the aspect ratio in digits, which steps regain.

        What one step leaves of a uniform error tells how many it takes.
        """
        system = self.solver.system
        error = system.constraints.project(
            np.ones((len(system.points), system.constraints.components))
        )
        left = np.abs(error - self._answer(system.product(error))).max()
        if not left < _SLOWEST_REFINEMENT:
            return 0
        return min(int(np.log(_DIRECT_ERROR) / np.log(max(left, 1e-300))) + 1, _MOST_REFINEMENTS)
