"""Linear solvers: set up once for a system, then solve for any number of loads."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from morphfem._core import checks
from morphfem._core.arrays import Floats
from morphfem._core.storage import Stored
from morphfem.constraints.linear import Constraints
from morphfem.errors import ConvergenceError, InputError, option
from morphfem.solvers.amg.aggregation import AggregationMultigrid
from morphfem.solvers.amg.classical import ClassicalMultigrid
from morphfem.solvers.cg import conjugate_gradients
from morphfem.solvers.condensation import Condensed
from morphfem.solvers.custom import CustomPreconditioner, SolverFunction
from morphfem.solvers.direct import Factorization
from morphfem.solvers.system import System

logger = logging.getLogger(__name__)


class Preconditioner(Protocol):
    """An approximate inverse."""

    def __call__(self, residual: Floats) -> Floats:
        """Return the allowed field that answers an allowed residual."""

    def constrained(self, system: System) -> "Preconditioner":
        """Return the same for ``system``, which differs in its constraints only."""


@dataclass(frozen=True)
class Direct(Stored):
    """A linear solver: sparse factorization, refined by conjugate gradients.

    It is the fastest in 2D and on small meshes, but slow on a large, bulky 3D mesh. Pass it as
    ``solver=``; the name ``"direct"`` means the same.

    See Also
    --------
    Multigrid

    Examples
    --------
    >>> import numpy as np
    >>> import morphfem as mf
    >>> square = mf.Mesh.from_blocks([np.stack(np.mgrid[0:1:5j, 0:1:5j], axis=-1)])
    >>> bump = {"block0:jmin": lambda x: 0.2 * np.sin(np.pi * x[:, :1]) * (0, 1)}
    >>> mf.deform(square, bump, method=mf.Laplace(solver=mf.Direct())).method.solver
    Direct()
    """


@dataclass(frozen=True)
class Multigrid(Stored):
    """A linear solver: conjugate gradients with an algebraic multigrid hierarchy from pyamg.

    It suits large 3D meshes. Pass it as ``solver=``; the name ``"multigrid"`` means this solver
    with its defaults.

    Parameters
    ----------
    tolerance : float, default 1e-9
        The bound on the estimated error of any node, relative to the largest displacement. It is at
        least 1e-14, and below 1.
    max_iterations : int, default 1000
        A solve that needs more iterations raises ``ConvergenceError``.

    Raises
    ------
    InputError
        If an option has the wrong type or is out of range.

    See Also
    --------
    Direct

    Examples
    --------
    >>> import numpy as np
    >>> import morphfem as mf
    >>> square = mf.Mesh.from_blocks([np.stack(np.mgrid[0:1:5j, 0:1:5j], axis=-1)])
    >>> bump = {"block0:jmin": lambda x: 0.2 * np.sin(np.pi * x[:, :1]) * (0, 1)}
    >>> method = mf.Laplace(solver=mf.Multigrid(tolerance=1e-6))
    >>> mf.deform(square, bump, method=method).method.solver
    Multigrid(tolerance=1e-06, max_iterations=1000)
    """

    tolerance: float = 1e-9
    max_iterations: int = 1000

    def __post_init__(self) -> None:
        checks.number("tolerance", self.tolerance, at_least=1e-14, below=1)
        checks.whole_number("max_iterations", self.max_iterations)


Solver = Direct | Multigrid | SolverFunction | str
"""A solver, the user's function, or ``"auto"``, ``"direct"`` or ``"multigrid"``."""

# A tolerance and a number of iterations. Nothing is known of the user's preconditioner, whose
# estimate of the error may be poor, so it has to go further than multigrid.
_DIRECT_LIMITS, _CUSTOM_LIMITS = (1e-11, 100), (1e-12, 5000)
# Under MPI nothing is factorized, and results must agree with those that are.
_ACROSS_RANKS = 1e-10
# Derivatives are compared with each other to more digits than positions are.
_DERIVATIVE_TOLERANCE = 1e-11
# The work of a factorization goes as the cube of the widest separator, that of multigrid as the
# entries of the matrix. These are the ratios up to which factorizing is faster, or still bearable.
_FASTER_SCALAR, _FASTER_BLOCKS, _BEARABLE = 500, 1500, 3e4
_ALWAYS_DIRECT = 4000
# Assembly loses the square of the aspect ratio in digits; beyond this, too few are left to iterate.
_ASSEMBLED_ASPECT = 1e5


def check_solver(solver: Solver) -> None:
    if isinstance(solver, type) and solver in (Direct, Multigrid):
        raise InputError(f"solver must be an object: write {solver.__name__}()")
    if not isinstance(solver, Direct | Multigrid) and not callable(solver):
        checks.choice("solver", solver, ("auto", "direct", "multigrid"))


@dataclass(frozen=True)
class Strategy:
    """A solver that is no name, with its kind of preconditioner and those to fall back on."""

    solver: Solver
    kinds: tuple[Callable[[System], Preconditioner], ...]


class LinearSolver:
    """A system with its factorization or hierarchy. Solving does not change it.

    Multigrid starts with the classical cycle. Where that does not converge on a matrix of blocks,
    as when a slender body bends, smoothed aggregation with rigid-body modes takes over. If
    ``"auto"`` chose multigrid and neither converges, a factorization does, if the system is small
    enough. Every solve starts again with the first, so none depends on an earlier one.
    """

    def __init__(
        self,
        system: System,
        solver: Solver | Strategy = "auto",
        precondition: Preconditioner | None = None,
    ) -> None:
        self.system = system
        self.strategy = solver if isinstance(solver, Strategy) else strategy(system, solver)
        self.solver = self.strategy.solver
        kind = Factorization if system.constraints.leaves_nothing else self.strategy.kinds[0]
        self.precondition = precondition or (
            Condensed(kind, system) if system.constraints.ties else kind(system)
        )

    def constrained(self, constraints: Constraints) -> "LinearSolver":
        """Return a solver for the same matrix under other constraints, sharing what it can."""
        system = replace(self.system, constraints=constraints)
        if constraints.leaves_nothing:
            return LinearSolver(system, Direct())
        return LinearSolver(system, self.strategy, self.precondition.constrained(system))

    def solve(
        self, load: Floats | None = None, start: Floats | None = None, **options: Any
    ) -> Floats:
        return self.converge(load, start, **options)[0]

    def converge(
        self,
        load: Floats | None = None,
        start: Floats | None = None,
        *,
        sizes: Floats | None = None,
        tolerance: float | None = None,
        reactions: bool = False,
    ) -> tuple[Floats, "LinearSolver"]:
        """Return the field in equilibrium with ``load``, and the solver that reached it.

        It differs from ``start`` by an allowed field, so ``start`` has the prescribed values
        and, elsewhere, a first guess. With ``sizes``, the length of the shortest edge at each
        node, the error is also far below those. ``tolerance`` replaces the solver's own.
        """
        system, is_direct = self.system, isinstance(self.solver, Direct)
        tolerance = tolerance or self._limits[0]
        zeros = np.zeros((len(system.points), system.constraints.components))
        try:
            return conjugate_gradients(
                system,
                bool(system.exact_product)
                and (is_direct or system.aspect_ratio > _ASSEMBLED_ASPECT),
                self.precondition,
                zeros if load is None else load,
                zeros if start is None else start,
                (tolerance, self._limits[1]),
                None if sizes is None else 1e-3 * sizes,
                reactions,
            )[0], self
        except ConvergenceError as error:
            if len(self.strategy.kinds) == 1:
                advice = f"Try {option('solver', 'direct')}, or a Multigrid with more iterations."
                if self.system.constraints.ranks.preconditioners:
                    advice = "Try a Multigrid with more iterations."
                if is_direct:
                    advice = "Check that enough nodes are fixed, and that no cell is flat."
                raise ConvergenceError(f"{error}. {advice}") from None
            logger.info("%s; trying a sturdier preconditioner", error)
        tolerance = min(tolerance, self._fallback._limits[0])
        return self._fallback.converge(
            load, start, sizes=sizes, tolerance=tolerance, reactions=reactions
        )

    def derivative(self, load: Floats | None = None, start: Floats | None = None) -> Floats:
        """Solve to the accuracy that a tangent needs."""
        return self.solve(load, start, tolerance=min(self._limits[0], _DERIVATIVE_TOLERANCE))

    def adjoint(self, d_solution: Floats) -> tuple[Floats, Floats]:
        """Return the transposed map of ``solve``: the gradients for ``load`` and for ``start``."""
        tolerance = min(self._limits[0], _DERIVATIVE_TOLERANCE)
        d_load = self.solve(d_solution, tolerance=tolerance, reactions=True)
        reaction = d_solution - self.system.accurate_product(d_load)
        return d_load, reaction - self.system.constraints.project(reaction)

    @property
    def _limits(self) -> tuple[float, int]:
        if isinstance(self.solver, Multigrid):
            return self.solver.tolerance, self.solver.max_iterations
        return _DIRECT_LIMITS if isinstance(self.solver, Direct) else _CUSTOM_LIMITS

    @cached_property
    def _fallback(self) -> "LinearSolver":
        kinds = self.strategy.kinds[1:]
        solver = Direct() if kinds == (Factorization,) else self.solver
        return LinearSolver(self.system, Strategy(solver, kinds))


def strategy(system: System, solver: Solver) -> Strategy:
    if kinds := system.constraints.ranks.preconditioners:
        own = solver if isinstance(solver, Multigrid) else Multigrid(_ACROSS_RANKS)
        return Strategy(own, kinds[: 1 if system.is_scalar else None])
    last: tuple[type[Factorization], ...] = ()
    if solver == "auto":
        work = _factorization_work(system)
        last = (Factorization,) if work < _BEARABLE else ()
        is_faster = work < (_FASTER_SCALAR if system.is_scalar else _FASTER_BLOCKS)
        solver = "direct" if is_faster else "multigrid"
    if isinstance(solver, str):
        solver = Direct() if solver == "direct" else Multigrid()
    if isinstance(solver, Direct):
        return Strategy(solver, (Factorization,))
    if isinstance(solver, Multigrid):
        second = () if system.is_scalar else (AggregationMultigrid,)
        return Strategy(solver, (ClassicalMultigrid, *second, *last))
    return Strategy(solver, (partial(CustomPreconditioner, solver),))


def _factorization_work(system: System) -> float:
    """Estimate the work of a factorization, for each entry of the matrix."""
    matrix, count = system.matrix, len(system.points)
    if matrix.shape[0] <= _ALWAYS_DIRECT:
        return 0.0
    marks = np.broadcast_to(1.0, len(matrix.indices))  # SciPy would convert any other type.
    graph = sparse.csr_array((marks, matrix.indices, matrix.indptr), (count, count))
    order, parents = breadth_first_order(graph, int(np.diff(matrix.indptr).argmax()))
    # Each front of the search separates the mesh; its width is how far a parent lags behind.
    rank = np.empty(count, np.int64)
    rank[order] = np.arange(len(order))
    width = (np.arange(1, len(order)) - rank[parents[order[1:]]]).max(initial=1)
    unknowns = float(width) * matrix.shape[0] / count
    return unknowns**3 * (count / len(order)) / matrix.nnz
