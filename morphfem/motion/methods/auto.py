"""Choosing the cheapest method that no other would clearly beat."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from morphfem._core.arrays import Indices
from morphfem._core.storage import Stored
from morphfem.errors import ConvergenceError
from morphfem.geometry.verdict import Verdict
from morphfem.motion.methods.base import Method, Mover, Path, Solution, as_method, refusal
from morphfem.motion.methods.cycles import Cycles, CyclesMover
from morphfem.motion.methods.laplace import Laplace
from morphfem.motion.methods.obstacles import obstacle
from morphfem.motion.methods.problem import Problem

logger = logging.getLogger(__name__)

# A result is good enough if it keeps these fractions: of the mesh's worst corner, of every single
# cell's, and of every cell's size against the median. Where trying more is cheap, it has to be
# better.
_ENOUGH, _ENOUGH_IF_SMALL = (0.8, 0.4, 0.1), (0.96, 0.55, 0.3)
SMALL = {2: 100_000, 3: 15_000}
# On a large mesh, each dear method runs only if no other reaches this fraction of "enough".
FOR_ELASTICITY, _FOR_HYPERELASTIC = 0.6, 0.42
# Up to this many nodes Elasticity takes seconds, and runs whenever nothing is enough.
_MODERATE = {2: 500_000, 3: 100_000}
# A dearer method has to be better by this factor.
_CLEARLY = 1.02
# If the worst corner keeps less than this, and the walls' strain would tilt their layers by such an
# angle, that corner may gain by it.
_FOR_SHEAR, _LEAST_TILT = 0.96, 0.02
_MORE_CYCLES = 6
_START = 1e-3


@dataclass(frozen=True)
class Auto(Method, Stored):
    """The default method, ``method="auto"``, which chooses among the others.

    It starts with ``Cycles``, the fastest. If that leaves poor cells, it tries more cycles,
    ``Laplace``, ``Elasticity`` and ``Hyperelastic``, as far as they may give a clearly better mesh.
    ``result.method`` is the one whose mesh was returned. The choice can change from one motion to
    the next, so pass that method to the ``Deformer`` of an optimization.

    Examples
    --------
    >>> import numpy as np
    >>> import morphfem as mf
    >>> square = mf.Mesh.from_blocks([np.stack(np.mgrid[0:1:5j, 0:1:5j], axis=-1)])
    >>> bump = {"block0:jmin": lambda x: 0.2 * np.sin(np.pi * x[:, :1]) * (0, 1)}
    >>> mf.deform(square, bump, method="auto").quality.valid
    True
    """

    def prepare(self, problem: Problem) -> Mover:
        chooser = Chooser(problem)
        return lambda path: chooser.best(path, chooser.first(path))

    def operator(self, problem: Problem) -> sparse.sparray:
        return Cycles().operator(problem)


@dataclass(frozen=True, eq=False)
class Attempt:
    solution: Solution
    score: float = 0.0
    """One is good enough, and an invalid mesh has zero."""
    merit: float = 0.0
    """For comparing two: all that is kept, of which the worst corner counts most."""
    worst_kept: float = 0.0
    """The fraction that the worst corner keeps, even where the motion itself is to blame."""


class Chooser:
    """Sets each method up when it is first needed. ``first`` is the mover to start with."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self._cycles = problem, CyclesMover(problem, "auto")
        self._movers: dict[Method, Mover] = {}
        self.first: Mover = partial(_first, self._cycles)
        self._is_small = len(problem.mesh.points) <= SMALL[problem.mesh.cell_dim]

    def best(self, path: Path, first: Solution) -> Solution:
        """Return ``first``, the solution of the first method, or a clearly better one."""
        tried = [self._scored(first)]
        for method in self._candidates(path, tried):
            try:
                tried.append(self._scored(self._mover(method)(path)))
            except ConvergenceError as error:
                logger.info("%s failed: %s", method, error)
        best = tried[0]
        for other in tried[1:]:
            # The sturdiest method has the best account of a motion that cannot be made.
            if best.merit == 0 or other.merit > _CLEARLY * best.merit:
                best = other
        return best.solution

    def instead_of(self, failed: Method) -> Method | None:
        """Return what to try if a chosen method cannot keep sliding nodes on a curved surface.

        Hyperelastic lets them run farther along their tangent planes than Elasticity does.
        """
        elasticity = as_method("elasticity")
        is_cheap = self._is_small and not refusal(elasticity, self.problem.mesh)
        return (
            elasticity if is_cheap and isinstance(failed, type(as_method("hyperelastic"))) else None
        )

    def _mover(self, method: Method) -> Mover:
        if isinstance(method, Cycles):
            return partial(self._cycles, method=method)
        if method not in self._movers:
            self._movers[method] = method.prepare(self.problem)
        return self._movers[method]

    def _scored(self, solution: Solution) -> Attempt:
        verdict = self.problem.check(solution.displacement, solution._verdict)
        solution, (worst, before, each) = replace(solution, _verdict=verdict), verdict.least
        if solution.failure or not verdict.valid:
            return Attempt(solution)
        # What the motion does to the cells on the wall, no method can undo.
        ranks = self.problem.ranks
        best = ranks.least(min(before, verdict.worst[self._wall_cells].min(initial=1)))
        sizes = ranks.least(verdict.size_range[0]) / self._median_growth(verdict)
        kept = np.array([worst / best, each, sizes])
        logger.info("%s kept %s of the worst corner, each corner and size", solution.method, kept)
        enough = _ENOUGH_IF_SMALL if self._is_small else _ENOUGH
        worst_kept = worst / before
        merit = float(worst * np.sqrt(each * sizes))
        return Attempt(solution, float((kept / enough).min()), merit, float(worst_kept))

    def _median_growth(self, verdict: Verdict) -> float:
        sample = slice(None, None, len(verdict.worst) // 1000 + 1)
        return float(np.median(verdict.size_ratios(sample)))

    def _candidates(self, path: Path, tried: list[Attempt]) -> Iterator[Method]:
        """Yield the next method worth its cost, given the scores so far."""
        problem = self.problem

        def is_below(score: float) -> bool:
            return all(other.score < (1 if self._is_small else score) for other in tried)

        first = tried[0].solution.method
        if first.orthogonal and tried[0].worst_kept < _FOR_SHEAR:
            tilt = self._cycles.stretch.tilt(path.end)
            if tilt > _LEAST_TILT:
                yield Cycles(orthogonal=False)
                # It has to pay for the wall angles with the worst corner alone.
                if tried[-1].worst_kept * (1 - tilt / 2) <= _CLEARLY * tried[0].worst_kept:
                    del tried[1:]
        if is_below(1) and not self._cycles.positions.is_exact:
            yield Cycles(_MORE_CYCLES, orthogonal=tried[-1].solution.method.orthogonal)
        # The method itself may have spoilt the cells on the wall.
        if is_below(1) or (self._is_small and tried[0].worst_kept < _ENOUGH_IF_SMALL[0]):
            yield Laplace()

        if not is_below(1):  # Even to import the other methods takes time.
            return
        is_moderate = len(problem.mesh.points) <= _MODERATE[problem.mesh.cell_dim]
        elasticity, sturdiest = as_method("elasticity"), as_method("hyperelastic")
        has_elements, is_solid = (not refusal(m, problem.mesh) for m in (elasticity, sturdiest))
        if is_below(1) and not has_elements:
            # Without elements to assemble, the other way to weigh edges is the next in cost.
            yield Laplace(stiffness="distance")
        # Hyperelastic keeps the angles on walls better, so it comes first where it is cheap.
        if self._is_small and is_solid and is_below(1) and not self._fails_at_once(tried):
            yield sturdiest
            is_solid = False
            if not self._is_worth_elasticity(tried):
                return

        if (
            has_elements
            and is_below(1 if is_moderate else FOR_ELASTICITY)
            and obstacle(problem, path.end) is None
            and not self._fails_at_once(tried)
        ):
            yield elasticity
        if is_solid and is_below(_FOR_HYPERELASTIC):
            yield sturdiest

    def _is_worth_elasticity(self, tried: list[Attempt]) -> bool:
        """Where Hyperelastic, the last, gives the best mesh and yet a poor one, it may be better.

        Under curved sliding both are tried with the first method's offsets, which tells too little.
        """
        last = tried[-1]
        if last.solution.failure or last.score == 0:
            return not last.solution.failure
        is_best = all(last.merit >= other.merit for other in tried)
        return is_best and last.score < FOR_ELASTICITY and self.problem.conditions.surface is None

    def _fails_at_once(self, tried: list[Attempt]) -> bool:
        """Whether the very start of the last attempt is invalid, which no increments mend."""
        last = tried[-1]
        return last.score == 0 and not self.problem.check(_START * last.solution.displacement).valid

    @cached_property
    def _wall_cells(self) -> Indices:
        return np.flatnonzero(self.problem.topology.cells_at(self.problem.driven))


def _first(cycles: CyclesMover, path: Path) -> Solution:
    return cycles(path, Cycles(orthogonal=not cycles.stretch.is_nearly_affine(path.end)))
