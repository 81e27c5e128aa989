"""Keeping sliding nodes on curved surfaces, for any method.

A method moves such a node freely in its original tangent plane, and by a prescribed amount along
the normal. These normal offsets are corrected until the nodes lie on the surface. The constraints
do not change, so every iteration reuses the method's set-up. Only nodes that slide far round a
curve need other planes, and with them another set-up.

The surface is continuous, but its tangent plane turns a little from face to face. The derivatives
are those within the face that each node lies in.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from morphfem._core.arrays import Floats
from morphfem.errors import ConvergenceError, place
from morphfem.motion.methods.auto import Auto, Chooser
from morphfem.motion.methods.base import (
    Method,
    Mover,
    Path,
    Solution,
    constrained,
    prepared,
)
from morphfem.motion.methods.laplace import Laplace
from morphfem.motion.methods.problem import Problem
from morphfem.motion.sliding_constraint import SlidingConstraint
from morphfem.solvers.fixed_point import Anderson, has_stalled

_MOST_ITERATIONS, _PATIENCE, _DEPTH = 60, 6, 10
# The gap that is left, as a fraction of the shortest edge and of the largest displacement.
_LOCAL, _OVERALL, _ROUND_OFF = 1e-3, 1e-9, 1e-13
# An iterative method's own error may keep a gap this many times wider; the last projection closes
# it.
_NOISE = 1e4
# Beyond this rotation of the surface, the original tangent planes skew the mesh.
_WIDEST = math.radians(35)
_LEAST_STRIDE = 1 / 32


@dataclass(frozen=True, eq=False, kw_only=True)
class _OffsetPath(Path):
    """Where moved nodes follow an arc, so do the normal offsets next to them."""

    constraint: SlidingConstraint

    def at(self, fraction: float) -> Floats:
        field = super().at(fraction)
        if self.arcs and fraction != 1:
            field[self.constraint.nodes] += self.constraint.blocked(
                self.constraint.spread(field - fraction * self.end)
            )
        return field


@dataclass(frozen=True, eq=False)
class _Outcome:
    """What the iteration reached."""

    solution: Solution
    path: Path
    """With the last normal offsets."""
    deviation: float
    """The largest angle between the surface and the planes that the method worked in."""
    astray: int | None = None
    """A node that did not reach its surface."""


class CurvedSliding:
    """Wraps the mover of ``method``, so that sliding nodes keep to their curved surfaces."""

    def __init__(self, problem: Problem, method: Method) -> None:
        self._problem, self._method = problem, method
        self._iteration = self._iteration_for(SlidingConstraint(problem))

    def __call__(self, path: Path) -> Solution:
        iteration = self._iteration
        if len(iteration.constraint.nodes) == 0:
            return iteration.chosen(path, iteration.mover(path))
        projected, widest = iteration(path, _WIDEST), _WIDEST
        if projected.deviation > _WIDEST:
            widest = math.inf
            iteration, reached = self._far(path)
            projected = iteration(path, math.inf, reached)
        if iteration.chooser is not None:
            # The methods compete once, on the offsets that the first has found.
            first, choice = projected, iteration.chosen(projected.path, projected.solution)
            if choice.method == first.solution.method or choice.failure:
                projected = replace(first, solution=choice)
            else:
                projected = self._with(choice.method, iteration, path, widest, choice.displacement)
            if choice.method != first.solution.method and self._worst(projected) == 0:
                others = [projected, first]
                if other := iteration.chooser.instead_of(choice.method):
                    with suppress(ConvergenceError):
                        start = first.solution.displacement
                        others.append(self._with(other, iteration, path, widest, start))
                projected = max(others, key=self._worst)
        solution, points = projected.solution, self._problem.mesh.points
        if projected.astray is None or solution.failure:
            return solution
        if not self._problem.check(solution.displacement).valid:
            return solution
        raise ConvergenceError(
            f"the node at {place(points[projected.astray])} cannot be kept on its sliding surface. "
            "Check that the moved nodes stay on that surface, or make the motion in several "
            "smaller moves."
        )

    def _with(
        self,
        method: Method,
        iteration: "_OffsetIteration",
        path: Path,
        widest: float,
        start: Floats,
    ) -> _Outcome:
        outcome = iteration.pinned(method)(path, widest, start)
        if outcome.deviation <= widest:
            return outcome
        iteration, reached = self._far(path)
        return iteration.pinned(method)(path, math.inf, reached)

    def _worst(self, outcome: _Outcome) -> float:
        """The worst corner, or zero for an outcome that is of no use."""
        if outcome.astray is not None or outcome.solution.failure:
            return 0
        verdict = self._problem.check(outcome.solution.displacement)
        return float(verdict.worst.min()) if verdict.valid else 0

    def _iteration_for(self, constraint: SlidingConstraint) -> "_OffsetIteration":
        problem = constraint.problem
        if not isinstance(self._method, Auto):
            return _OffsetIteration(constraint, prepared(self._method, problem))
        chooser = Chooser(problem)
        return _OffsetIteration(
            constraint, constrained(self._method, chooser.first, problem), chooser
        )

    def _far(self, path: Path) -> "tuple[_OffsetIteration, Floats]":
        """Follow the path with the fast method, turning the tangent planes along with the nodes."""
        constraint, done, stride = self._iteration.constraint, 0.0, 0.5
        reached = np.zeros_like(path.end)
        iteration = _OffsetIteration(constraint, Laplace().prepare(constraint.problem))
        while done < 1 and stride >= _LEAST_STRIDE:
            fraction = min(done + stride, 1)
            projected = iteration(path.up_to(fraction), _WIDEST, reached)
            if projected.deviation > _WIDEST or projected.astray is not None:
                stride /= 2
                continue
            done, reached = fraction, projected.solution.displacement
            constraint = constraint.rotated(reached[constraint.nodes])
            if done < 1:
                iteration = _OffsetIteration(constraint, Laplace().prepare(constraint.problem))
        return self._iteration_for(constraint), reached


class _OffsetIteration:
    """Corrects the normal offsets for one set of tangent planes."""

    def __init__(
        self, constraint: SlidingConstraint, mover: Mover, chooser: Chooser | None = None
    ) -> None:
        self.constraint, self.mover, self.chooser = constraint, mover, chooser
        self._pinned: tuple[Method, Mover] | None = None

    def chosen(self, path: Path, first: Solution) -> Solution:
        """Return the best solution for ``path``, if the method is still to be chosen."""
        if (chooser := self.chooser) is None:
            return first
        best = chooser.best(path, first)
        if best.method == first.method:
            return best
        return constrained(best.method, lambda _: best, chooser.problem)(path)

    def pinned(self, method: Method) -> "_OffsetIteration":
        return _OffsetIteration(self.constraint, self._pin(method))

    def __call__(self, path: Path, widest: float, start: Floats | None = None) -> _Outcome:
        """Give up if the surface turns by more than ``widest``; ``start`` is a nearby solution."""
        constraint, mover, problem = self.constraint, self.mover, self.constraint.problem
        nodes = constraint.nodes
        allowed = np.minimum(_LOCAL * problem.sizes[nodes], _OVERALL * np.abs(path.end).max())
        allowed += _ROUND_OFF * np.abs(problem.mesh.points[nodes]).max()
        offsets, carried = constraint.offsets(path.end)
        if not path.end.any():
            normals = constraint.correction(0 * offsets, 0 * offsets)[1]
            return _Outcome(_Tangent(mover(path), constraint, normals, carried).attached(), path, 0)
        guess = (
            constraint.spread(path.end)
            if start is None
            else start[nodes] + constraint.spread(path.end - start)
        )
        normal_offsets: Floats = (
            constraint.blocked(guess) + constraint.correction(guess, offsets)[0]
        )
        mixer, history, method = Anderson(_DEPTH), list[float](), None
        last = path.start
        while True:
            problem.progress("sliding", len(history) / _MOST_ITERATIONS)
            end = constraint.with_offsets(path.end, normal_offsets)
            offset = _OffsetPath(problem, end, path.arcs, last, constraint=constraint)
            solution = mover(offset)
            correction, normals = constraint.correction(solution.displacement[nodes], offsets)
            excess, deviation = (
                np.linalg.norm(correction, axis=1) / allowed,
                constraint.deviation(normals),
            )
            history.append(excess.max())
            if _is_over(history) or deviation > widest or solution.failure is not None:
                break
            if len(history) > 1 and solution.method != method:
                mixer.restart()
                if len(history) > 2:
                    # Automatic choices that keep changing would keep changing the gaps.
                    mover = self._pin(solution.method)
            normal_offsets, method, last = (
                mixer(normal_offsets, correction),
                solution.method,
                solution.displacement,
            )
        displacement = solution.displacement.copy()
        displacement[nodes] += correction
        tangent = _Tangent(
            replace(solution, displacement=displacement), constraint, normals, carried
        )
        astray = None if history[-1] <= _NOISE else nodes[excess.argmax()]
        return _Outcome(tangent.attached(), offset, deviation, astray)

    def _pin(self, method: Method) -> Mover:
        if (pinned := self._pinned) is None or pinned[0] != method:
            pinned = self._pinned = method, prepared(method, self.constraint.problem)
        return pinned[1]


@dataclass(frozen=True, eq=False)
class _Tangent:
    """The derivatives, with normal offsets that change so as to keep the nodes on the surface."""

    solution: Solution
    constraint: SlidingConstraint
    normals: Floats
    carried: sparse.csr_array

    def attached(self) -> Solution:
        return replace(self.solution, jvp=self.jvp, vjp=self.vjp)

    def jvp(self, change: Floats) -> Floats:
        slope = self.constraint.slope(self.normals, self.carried)

        def step(normal_offsets: Floats) -> tuple[Floats, Floats]:
            field = self.solution.jvp(self.constraint.with_offsets(change, normal_offsets))
            return field, (slope @ field.ravel()).reshape(normal_offsets.shape)

        return _fixed_point(step, 0 * change[self.constraint.nodes])

    def vjp(self, gradient: Floats) -> Floats:
        slope = self.constraint.slope(self.normals, self.carried).T

        def step(pulls: Floats) -> tuple[Floats, Floats]:
            field = self.solution.vjp(gradient + (slope @ pulls.ravel()).reshape(gradient.shape))
            return field, self.constraint.blocked(field[self.constraint.nodes], matched=False)

        return _fixed_point(step, 0 * gradient[self.constraint.nodes])


def _is_over(history: list[float]) -> bool:
    return history[-1] <= 1 or len(history) >= _MOST_ITERATIONS or has_stalled(history, _PATIENCE)


def _fixed_point(step: Callable[[Floats], tuple[Floats, Floats]], values: Floats) -> Floats:
    """Return the field of ``step``, at the values that it gives back unchanged."""
    mixer, history = Anderson(2 * _DEPTH), []
    while True:
        field, wanted = step(values)
        history.append(np.abs(wanted - values).max() / (1e-11 * np.abs(field).max() or 1))
        if _is_over(history):
            break
        values = mixer(values, wanted - values)
    if not history[-1] <= _NOISE:
        raise ConvergenceError("the derivative did not converge: nodes slid too far round a curve")
    return field
