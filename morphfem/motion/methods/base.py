"""What a method of moving a mesh has to provide."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from morphfem import _names
from morphfem._core import checks
from morphfem._core.arrays import Floats, Indices
from morphfem._core.jit import by_chunks
from morphfem.errors import ConvergenceError, InputError
from morphfem.geometry.verdict import Verdict
from morphfem.mesh.base import topology_of
from morphfem.mesh.mesh import Mesh
from morphfem.motion.affine import Affine, part_of
from morphfem.motion.methods.problem import Problem

LinearMap = Callable[[Floats], Floats]
NO_BLOCKS = (
    "needs a structured grid, and this mesh has no blocks. Read it from Plot3D or structured "
    "CGNS, or build it with Mesh.from_blocks"
)


@dataclass(frozen=True, eq=False)
class Path:
    """The prescribed displacement, and the way there.

    Fields have shape ``(nodes, dim)``. They hold the values of the Dirichlet nodes and, at nodes
    that slide on a curved surface, the part along the normal. Their allowed part is zero.
    """

    problem: Problem
    end: Floats
    arcs: tuple[tuple[Indices, Affine], ...] = ()
    """Rows of ``problem.moved`` that rotate, with the motion that they follow."""
    start: Floats | None = None
    """The displacement of an earlier move, from which an iteration may go on."""

    def at(self, fraction: float) -> Floats:
        """Return the field on the way. Its derivative by ``end`` is ``fraction``."""
        if fraction == 1 or not self.arcs:
            return fraction * self.end
        points = self.problem.mesh.points[self.problem.moved]
        detour = 0 * points
        for rows, motion in self.arcs:
            detour[rows] = part_of(motion, fraction)(points[rows]) - fraction * motion(points[rows])
        return fraction * self.end + self.problem.prescribe(detour)

    def up_to(self, fraction: float) -> "Path":
        """Return the first part of the way, as a path of its own."""
        arcs = tuple((rows, part_of(motion, fraction)) for rows, motion in self.arcs)
        return Path(self.problem, self.at(fraction), arcs)


def _no_derivative(field: Floats) -> Floats:
    raise InputError("this method has no such derivative; give its Solution a jvp and a vjp")


@dataclass(frozen=True, eq=False)
class Solution:
    """What a ``Method`` of your own returns for one move.

    Parameters
    ----------
    displacement : ndarray, shape (nodes, dim)
        The displacement of every node.
    method : Method, optional
        The method with every automatic choice filled in, which becomes ``result.method``. The
        default is the method itself.
    jvp : callable, optional
        Maps a change of ``path.end`` to the change of ``displacement``, both of shape
        ``(nodes, dim)``. It must not depend on later moves. Without it, the result's ``jvp`` raises
        ``InputError``.
    vjp : callable, optional
        The transpose of ``jvp``, under the same rules.
    history : tuple of float, default ()
        The residual of each iteration.
    failure : str, optional
        A sentence that says why no valid mesh was found.
    valid_fraction : float, optional
        How much of the path was done with a valid mesh.

    See Also
    --------
    Method

    Examples
    --------
    >>> import morphfem as mf
    >>> class BoundaryOnly(mf.Method):
    ...     def prepare(self, problem):
    ...         return lambda path: mf.Solution(path.end, history=(0.0,))
    >>> mesh = mf.Mesh([(0, 0), (1, 0), (0, 1)], {"triangle": [(0, 1, 2)]}, {"base": [0, 1]})
    >>> mf.deform(mesh, {"base": mf.Translate((0, -1))}, method=BoundaryOnly()).history
    (0.0,)
    """

    displacement: Floats
    method: Any = None
    jvp: LinearMap = _no_derivative
    vjp: LinearMap = _no_derivative
    history: tuple[float, ...] = ()
    failure: str | None = None
    valid_fraction: float | None = None
    _verdict: Verdict | None = None
    _is_constrained: bool = False
    """Whether ``displacement`` and ``vjp`` have the conditions in them already."""


Mover = Callable[[Path], Solution]


class Method(ABC):
    """The base class of the methods that move the interior of a mesh.

    To write your own, make a frozen dataclass of its options that derives from this class, and
    define ``prepare``. morphfem projects its displacement and derivatives onto the boundary
    conditions, and then checks the mesh for validity.

    Attributes
    ----------
    supports_surfaces : bool, default True
        A class attribute: whether the method moves triangles and quads with three coordinates.
    supports_polyhedra : bool, default True
        A class attribute: whether it moves general polyhedra.
    needs_blocks : bool, default False
        A class attribute: whether it needs a structured grid.

    See Also
    --------
    Solution
    Form : Move the mesh by a weak form, without writing a method.

    Examples
    --------
    Interpolate the prescribed displacements by inverse distance:

    >>> from dataclasses import dataclass
    >>> import numpy as np
    >>> from scipy.spatial.distance import cdist
    >>> import morphfem as mf
    >>> @dataclass(frozen=True)
    ... class InverseDistance(mf.Method):
    ...     power: float = 4
    ...
    ...     def prepare(self, problem):
    ...         points = problem.mesh.points
    ...         weights = problem.dirichlet / (cdist(points, points) + 1e-12) ** self.power
    ...         weights /= weights.sum(axis=1, keepdims=True)
    ...         return lambda path: mf.Solution(weights @ path.end)
    >>> square = mf.Mesh.from_blocks([np.stack(np.mgrid[0:1:5j, 0:1:5j], axis=-1)])
    >>> mf.deform(square, {"block0:jmin": mf.Translate((0, 0.1))}, method=InverseDistance())
    <Deformation of InverseDistance: 16 cells, 0 inverted>
    """

    supports_surfaces: ClassVar[bool] = True
    supports_polyhedra: ClassVar[bool] = True
    needs_blocks: ClassVar[bool] = False

    @abstractmethod
    def prepare(self, problem: Problem) -> Mover:
        """Do the set-up that every move shares. A ``Deformer`` calls this once.

        Parameters
        ----------
        problem : object
            ``problem.mesh`` is the original mesh. ``problem.dirichlet``, shape ``(nodes,)``, is the
            mask of the nodes whose displacement is prescribed.

        Returns
        -------
        callable
            The function that makes one move: it takes a ``path``, and returns a ``Solution``.
            ``path.end``, shape ``(nodes, dim)``, has the prescribed displacements, and zero at the
            free nodes. ``path.at(fraction)`` is the same for a part of the motion. Threads share
            this function, so it must not change anything that it keeps.
        """

    def operator(self, problem: Problem) -> sparse.sparray:
        """Return the matrix of the first step, for ``Deformer.operator``. This is optional.

        Parameters
        ----------
        problem : object
            As for ``prepare``.

        Returns
        -------
        scipy.sparse.sparray
            The matrix, without the boundary conditions.

        Raises
        ------
        InputError
            If the method has no such matrix, which is the default.
        """
        raise InputError(f"{type(self).__name__} assembles no matrix on the nodes of the mesh")


def as_method(method: Method | str) -> Method:
    if isinstance(method, Method):
        return method
    if isinstance(method, type) and issubclass(method, Method):
        raise InputError(f"method must be an object: write {method.__name__}()")
    return _names.load(_names.METHODS[checks.choice("method", method, list(_names.METHODS))][1])()


def refusal(method: Method, mesh: Mesh) -> str | None:
    """Say why a method cannot move a mesh, if it cannot."""
    if method.needs_blocks and not mesh.blocks:
        return NO_BLOCKS
    if not method.supports_polyhedra and topology_of(mesh).polyhedra:
        return "cannot work on general polyhedra"
    if not method.supports_surfaces and mesh.cell_dim < mesh.dim:
        return "needs a planar or a volume mesh, and cannot move a surface with three coordinates"
    return None


def prepared(method: Method, problem: Problem) -> Mover:
    """Set a method up, so that its results keep to the conditions even if it is the user's."""
    if reason := refusal(method, problem.mesh):
        others = [
            repr(name) for name in _names.METHODS if not refusal(as_method(name), problem.mesh)
        ]
        raise InputError(
            f"{type(method).__name__} {reason}. These methods move this mesh: {', '.join(others)}"
        )
    return constrained(method, method.prepare(problem), problem)


def constrained(method: Method, mover: Mover, problem: Problem) -> Mover:
    """Return the ``mover`` of a method with its results projected onto the conditions."""
    constraints = problem.constraints
    project, particular = constraints.project, constraints.particular
    # A user's method may hand on a solution of ours that it has changed.
    is_ours = type(method).__module__.partition(".")[0] == "morphfem"

    def move(path: Path) -> Solution:
        if constraints.ties:  # Nodes on a curved surface get their offsets after ``prescribe``.
            path = replace(path, end=particular(path.end))
        solution, name = mover(path), type(method).__name__
        if not isinstance(solution, Solution) or np.shape(solution.displacement) != path.end.shape:
            raise InputError(
                f"{name} must return a Solution with a displacement of shape {path.end.shape}"
            )
        displacement, jvp, vjp = solution.displacement, solution.jvp, solution.vjp
        is_constrained = is_ours and solution._is_constrained

        def constrained_vjp(gradient: Floats) -> Floats:
            return constraints.particular_transposed(gradient + vjp(project(gradient)))

        if not is_constrained:
            displacement = project(displacement)
            displacement += path.end
        if not all(by_chunks(lambda rows: np.isfinite(rows).all(), displacement)):
            raise ConvergenceError(f"{name} gave positions that are not finite")
        return replace(
            solution,
            displacement=displacement,
            method=solution.method or method,
            _is_constrained=False,
            jvp=lambda change: (end := particular(change)) + project(jvp(end)),
            vjp=vjp if is_constrained else constrained_vjp,
        )

    return move
