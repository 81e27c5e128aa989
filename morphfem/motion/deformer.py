"""Moving a mesh once, or many times after one set-up."""

from __future__ import annotations

import re
import time
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

from scipy import sparse

from morphfem._core import checks
from morphfem._core.arrays import Indices, Progress, read_only
from morphfem._core.jit import meanwhile
from morphfem._core.storage import storable
from morphfem.constraints.components import Directions
from morphfem.constraints.conditions import Pairs, conditions_on
from morphfem.constraints.parting import joint_notes
from morphfem.errors import InputError, InvertedCellsError
from morphfem.geometry.attached import AttachedValidity
from morphfem.geometry.quality import quality_of
from morphfem.geometry.verdict import Verdict
from morphfem.mesh.base import Groups, group_names, in_space, is_flat_shell
from morphfem.mesh.mesh import Mesh, as_mesh, moved_copy
from morphfem.motion.advice import advice
from morphfem.motion.affine import Motion, needs_space
from morphfem.motion.along import Along, directions_in
from morphfem.motion.deformation import Deformation
from morphfem.motion.followers import Followers
from morphfem.motion.methods.auto import Auto
from morphfem.motion.methods.base import Method, Mover, Solution, as_method, prepared
from morphfem.motion.methods.laplace import Laplace
from morphfem.motion.methods.problem import Problem
from morphfem.motion.paths import Motions, path_of, valid_fraction
from morphfem.motion.sliding import CurvedSliding
from morphfem.result import Operation, Result, invalid_mesh_error, with_notes


class Deformer(Operation):
    """Moves one mesh many times after one set-up, as in an optimization or a time loop.

    Call it with a displacement to get the moved mesh. Every displacement is measured from the
    original mesh. A call takes the same motions as ``deform``, among them ``Along``, which
    prescribes only one component.

    Parameters
    ----------
    mesh : Mesh
        The original mesh.
    moving : str or list of str
        The groups whose displacement each call gives. The ``moves`` of ``deform`` serve too, and
        then the set-up is for the directions of any ``Along`` among them. If a call gives such a
        group a whole displacement, only its component along that direction is used.
    sliding : str or list of str, default ()
        Groups whose nodes stay on their plane or curved surface, such as a symmetry plane.
    periodic : list of (str, str), default ()
        Pairs of groups that keep matching. The translation or rotation between them is found from
        the geometry, or is given as a third item: ``("a", "b", Rotate(60, axis=(0, 0, 1)))``.
    tied : list of (str, str), default ()
        Pairs of groups. Each node of the first keeps its place on the faces of the second, whether
        or not their nodes match.
    declared : bool, default True
        Whether to honour the ties, periodic patches and other joins that the mesh's file declares.
        ``mesh.declared`` lists them.
    free : str or list of str, default ()
        Boundary groups that follow the interior.
    fixed : str or list of str, default ()
        Groups that stay where they are, also inside the mesh. A boundary that no argument names
        stays too. Of the roles of one node, moved wins over fixed, and fixed over sliding.
    method : str or Method, default "auto"
        How the interior moves: ``"auto"``, ``"cycles"``, ``"laplace"``, ``"elasticity"``,
        ``"hyperelastic"``, ``"springs"``, ``"jacobi"``, ``"advancing-front"``, ``"algebraic"`` or
        ``"bspline"``. To set options, pass an object, such as ``Elasticity(increments=4)``.
    check : bool, default True
        Whether an invalid mesh raises an error. With ``False`` it is returned, and the result's
        ``notes`` name the fault.
    feature_angle : float, default 30
        Edges of a curved sliding surface that bend by more degrees than this are kept sharp: no
        node slides across them.
    progress : callable, optional
        Called as ``progress(stage, fraction)`` with the name of a stage and the fraction of it that
        is done, from 0 to 1.

    Raises
    ------
    InputError
        If a group does not exist, no node moves, periodic groups do not match, or the method cannot
        move this kind of mesh.

    See Also
    --------
    deform : Move a mesh once.

    Notes
    -----
    Threads may share a deformer, since a result depends only on the arguments of its own call. They
    then call your ``progress`` or solver function at the same time.

    A deformer can be pickled, for example for a process pool. The pickle holds its arguments, so
    loading it does the set-up again. A ``progress`` callback that cannot be pickled is left out.

    A call with ``Along`` in new directions needs another set-up, and the latest of those is kept.

    Automatic choices are made anew for each motion, and the mesh jumps a little when one changes.
    For a smooth map, pass the ``method`` of an earlier result.

    Examples
    --------
    >>> import morphfem as mf
    >>> mesh = mf.read("meshes/airfoil.su2")
    >>> deformer = mf.Deformer(mesh, "airfoil")
    >>> x = mesh.points[deformer.nodes, :1]
    >>> camber = x * (1 - x) * (0, 1)  # One row for each of deformer.nodes.
    >>> [deformer(amount * camber).quality.valid for amount in (0.05, 0.1)]
    [True, True]
    """

    _delegates = ("_in_space", "_other")

    def __init__(
        self,
        mesh: Mesh,
        moving: Groups,
        *,
        sliding: Groups = (),
        periodic: Pairs = (),
        tied: Pairs = (),
        declared: bool = True,
        free: Groups = (),
        fixed: Groups = (),
        method: Method | str = "auto",
        check: bool = True,
        feature_angle: float = 30,
        progress: Progress | None = None,
    ) -> None:
        mesh, names = as_mesh(mesh), group_names("moving", moving)
        self._method = as_method(method)
        self._check = checks.flag("check", check)
        conditions = conditions_on(
            mesh,
            moving=names,
            along=directions_in(moving, names),
            sliding=sliding,
            periodic=periodic,
            tied=tied,
            declared=declared,
            free=free,
            fixed=fixed,
            feature_angle=feature_angle,
        )
        if len(conditions.moved) == 0:
            raise InputError("nothing moves: name at least one group that has nodes")
        self._problem = Problem(conditions, checks.callback(progress))
        self._progress = progress
        self._mover = self._prepared(self._method)
        self._followers = Followers(conditions)
        self._attached = (
            AttachedValidity(mesh) if conditions.joins.declared.of("attached") else None
        )

    @property
    def mesh(self) -> Mesh:
        """The original mesh."""
        return self._problem.mesh

    @property
    def nodes(self) -> Indices:
        """The indices of the moved nodes, in the order of the rows of a displacement.

        They are the nodes of the moving groups, group after group. A node that several groups share
        is listed only the first time.
        """
        return read_only(self._problem.moved)

    def operator(self) -> sparse.csr_array:
        """Return the matrix of the method's first step, without the boundary conditions.

        Returns
        -------
        scipy.sparse.csr_array
            A square matrix. It has a row for each node if it acts on every coordinate alike, and
            otherwise a row for each entry of ``points.ravel()``.

        Raises
        ------
        InputError
            If the method assembles no matrix on the nodes of the mesh.
        """
        return sparse.csr_array(self._method.operator(self._problem))

    def __call__(self, displacement: Motions, *, start: Result | None = None) -> Deformation:
        """Move the moving groups, and the rest of the mesh after them.

        Parameters
        ----------
        displacement : array_like of shape (len(nodes), dim), motion, callable or dict
            A row for each of ``nodes``; a ``Translate``, ``Rotate``, ``Scale`` or ``Along``; or a
            function of the points of ``nodes`` that returns the rows. A dict gives one of those for
            each moving group.
        start : Result, optional
            An earlier result for this mesh. ``Hyperelastic`` goes on from there, which saves steps.
            The methods that need no first guess ignore it.

        Returns
        -------
        Deformation

        Raises
        ------
        InputError
            If a displacement has the wrong shape, or two groups move a shared node differently.
        InvertedCellsError
            If the moved mesh is invalid, unless the deformer has ``check=False``.
        ConvergenceError
            If a solver or an iteration does not reach its tolerance.
        """
        started, problem = time.perf_counter(), self._problem
        along = directions_in(displacement, problem.conditions.moving)
        if along and along != problem.conditions.along:
            return self._moving_along(along)(displacement, start=start)
        if is_flat_shell(self.mesh) and self._leaves_plane(displacement):
            return self._in_space(displacement, start=start)
        path = path_of(problem, displacement)
        if start is not None:
            earlier = moved_copy(
                self.mesh, start.mesh if isinstance(start, Result) else start, "start"
            )
            path = replace(path, start=earlier.points - self.mesh.points)
        joins = problem.conditions.joins
        # The notes need the coincident nodes, which the first call has to find.
        (solution, verdict), _ = meanwhile(
            len(path.end), lambda: self._judged(self._mover(path)), lambda: joins.coincident
        )
        report = quality_of(verdict, self.mesh, copies=False)
        result = Deformation(
            report.mesh,
            report,
            solution.method,
            time.perf_counter() - started,
            solution.history,
            () if solution.failure is None else (solution.failure,),
            _problem=problem,
            _solution=solution,
        )
        conditions, moves = problem.conditions, solution.displacement
        result = with_notes(
            result,
            *conditions.departures(moves if conditions.ties else path.end),
            *(
                note
                for part in conditions.components
                for note in part.drift_notes(self.mesh, moves)
            ),
            *joint_notes(joins, self.mesh.points, verdict.points),
            *self._followers.notes(moves),
        )
        if not self._check or (verdict.valid and solution.failure is None):
            return replace(result, seconds=time.perf_counter() - started)
        if verdict.valid:
            raise InvertedCellsError(str(solution.failure), result, verdict.inverted)
        cure = advice(problem, self._method, path.end, verdict)
        cure = cure if solution.failure is None else f"{solution.failure} {cure}"
        if len(verdict.inverted) == 0:  # The error begins with the crossing and its place.
            cure = re.sub(r"^The boundary crosses itself near \(.*?\),", "It does so", cure)
        # Every trial of "auto" beyond the limit would run its whole chain of methods.
        trial = cache(
            lambda: self._prepared(Laplace()) if isinstance(self._method, Auto) else self._mover
        )

        def passes(fraction: float) -> bool:
            return self._judged(trial()(path.up_to(fraction)))[1].valid

        raise invalid_mesh_error(result, cure, valid_fraction(solution, passes, problem.progress))

    @property
    def _original(self) -> Mesh:
        return self.mesh

    def _moving_along(self, along: Directions) -> Deformer:
        """Other directions need another set-up, of which the last is kept."""
        other = vars(self).get("_other")
        if other is None or other._problem.conditions.along != along:
            options: dict[str, Any] = self._state() | {"progress": self._progress}
            other = self._other = Deformer(**options | {"moving": self._moving(along)})
        return other

    def _moving(self, along: Directions) -> Any:
        """Return the argument ``moving`` that has these directions."""
        names = self._problem.conditions.moving
        return (
            dict.fromkeys(names) | {name: Along(0, way) for name, way in along} if along else names
        )

    def _judged(self, solution: Solution) -> tuple[Solution, Verdict]:
        solution = self._followers(solution)
        verdict = self._problem.check(solution.displacement, solution._verdict)
        return solution, verdict if self._attached is None else self._attached.added_to(verdict)

    @cached_property
    def _in_space(self) -> Deformer:
        """The same for a flat shell model as a surface, on first use."""
        options: dict[str, Any] = self._state() | {
            "mesh": in_space(self.mesh),
            "progress": self._progress,
        }
        return Deformer(**options)

    def _leaves_plane(self, given: Any) -> bool:
        points = self.mesh.points
        if along := self._problem.conditions.along:
            return any(way != "normal" and any(way[2:]) for _, way in along)
        if isinstance(given, Mapping):
            return any(needs_space(m, points[self.mesh.group(name)]) for name, m in given.items())
        return needs_space(given, points[self.nodes])

    def _prepared(self, method: Method) -> Mover:
        is_curved = self._problem.conditions.surface is not None
        return (
            CurvedSliding(self._problem, method) if is_curved else prepared(method, self._problem)
        )

    def _state(self) -> dict[str, Any]:
        roles = ("mesh", "moving", "sliding", "periodic", "free", "fixed", "feature_angle")
        options = {
            "method": self._method,
            "check": self._check,
            "progress": storable(self._progress),
            "moving": self._moving(self._problem.conditions.along),
        }
        return self._problem.conditions.arguments(*roles, "tied", "declared") | options

    def _restore(self, state: dict[str, Any]) -> None:
        Deformer.__init__(self, **state)


def deform(
    mesh: Mesh,
    moves: Mapping[str, Motion | Along],
    *,
    sliding: Groups = (),
    periodic: Pairs = (),
    tied: Pairs = (),
    declared: bool = True,
    free: Groups = (),
    fixed: Groups = (),
    method: Method | str = "auto",
    check: bool = True,
    feature_angle: float = 30,
    progress: Progress | None = None,
) -> Deformation:
    """Move groups of nodes, and the rest of the mesh after them.

    Parameters
    ----------
    mesh : Mesh
        The mesh to move.
    moves : dict
        The motion of each group that moves, by the group's name. A motion is one of these:

        - a ``Translate``, ``Rotate`` or ``Scale``, or a chain of them;
        - an array of displacements, shape ``(nodes of the group, dim)``;
        - a function of the group's points that returns such an array;
        - an ``Along``, which prescribes one component and leaves the others free.
    sliding : str or list of str, default ()
        Groups whose nodes stay on their plane or curved surface, such as a symmetry plane.
    periodic : list of (str, str), default ()
        Pairs of groups that keep matching. The translation or rotation between them is found from
        the geometry, or is given as a third item: ``("a", "b", Rotate(60, axis=(0, 0, 1)))``.
    tied : list of (str, str), default ()
        Pairs of groups. Each node of the first keeps its place on the faces of the second, whether
        or not their nodes match.
    declared : bool, default True
        Whether to honour the ties, periodic patches and other joins that the mesh's file declares.
        ``mesh.declared`` lists them.
    free : str or list of str, default ()
        Boundary groups that follow the interior.
    fixed : str or list of str, default ()
        Groups that stay where they are, also inside the mesh. A boundary that no argument names
        stays too. Of the roles of one node, moved wins over fixed, and fixed over sliding.
    method : str or Method, default "auto"
        How the interior moves: ``"auto"``, ``"cycles"``, ``"laplace"``, ``"elasticity"``,
        ``"hyperelastic"``, ``"springs"``, ``"jacobi"``, ``"advancing-front"``, ``"algebraic"`` or
        ``"bspline"``. To set options, pass an object, such as ``Elasticity(increments=4)``.
    check : bool, default True
        Whether an invalid mesh raises an error. With ``False`` it is returned, and the result's
        ``notes`` name the fault.
    feature_angle : float, default 30
        Edges of a curved sliding surface that bend by more degrees than this are kept sharp: no
        node slides across them.
    progress : callable, optional
        Called as ``progress(stage, fraction)`` with the name of a stage and the fraction of it that
        is done, from 0 to 1.

    Returns
    -------
    Deformation
        The moved mesh, with its quality and its derivatives.

    Raises
    ------
    InputError
        If a group does not exist, a displacement has the wrong shape, two groups move a shared node
        differently, or the method cannot move this kind of mesh.
    InvertedCellsError
        If the moved mesh is invalid, unless ``check=False``. The error says how much of the motion
        is valid, and what to try.
    ConvergenceError
        If a solver or an iteration does not reach its tolerance.

    See Also
    --------
    Deformer : Set up once, and move the same mesh many times.

    Examples
    --------
    >>> import morphfem as mf
    >>> mesh = mf.read("meshes/airfoil.su2")
    >>> result = mf.deform(mesh, {"airfoil": mf.Rotate(20, center=(0.25, 0))})
    >>> result.quality.valid
    True

    Lift the lid of a square, while the nodes of its sides slide:

    >>> import numpy as np
    >>> square = mf.Mesh.from_blocks([np.stack(np.mgrid[0:1:5j, 0:1:5j], axis=-1)])
    >>> sides = ["block0:imin", "block0:imax"]
    >>> result = mf.deform(square, {"block0:jmax": mf.Translate((0, 1))}, sliding=sides)
    >>> result.points[square.group("block0:imin"), 1].round(2).tolist()
    [0.0, 0.5, 1.0, 1.5, 2.0]
    """
    started = time.perf_counter()
    if not isinstance(moves, Mapping):
        raise InputError("moves must map group names to motions, as in {'wall': Translate((1, 0))}")
    deformer = Deformer(
        mesh,
        moves,
        sliding=sliding,
        periodic=periodic,
        tied=tied,
        declared=declared,
        free=free,
        fixed=fixed,
        method=method,
        check=check,
        feature_angle=feature_angle,
        progress=progress,
    )
    return replace(deformer(moves), seconds=time.perf_counter() - started)
