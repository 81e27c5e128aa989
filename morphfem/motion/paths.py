"""From the motions of a call to the path that a method follows, and how much of it is valid."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from morphfem._core import checks
from morphfem._core.arrays import Floats, Indices, Progress, outer_products, transformed_rows
from morphfem.constraints.linear import PARALLEL
from morphfem.errors import ConvergenceError, InputError, place
from morphfem.motion.affine import Motion, degrees_of
from morphfem.motion.along import Along, values_at
from morphfem.motion.methods.base import Path, Solution
from morphfem.motion.methods.problem import Problem

Motions = Motion | Along | Mapping[str, Motion | Along]
"""One motion for all moving groups, or one for each."""


def path_of(problem: Problem, given: Motions) -> Path:
    mesh, count = problem.mesh, len(problem.moved)
    row_of = np.empty(len(mesh.points), np.int32)
    row_of[problem.moved] = np.arange(count)
    moves: list[tuple[str, Indices, Any]] = [("the moving nodes", np.arange(count), given)]
    if isinstance(given, Along):
        values = values_at(given, mesh.points[problem.moved], moves[0][0])
        given = {
            name: Along(values[row_of[mesh.group(name)]], given.direction)
            for name in problem.conditions.moving
        }
    if isinstance(given, Mapping):
        require_each(given, moving := problem.conditions.moving)
        moves = [(repr(name), row_of[mesh.group(name)], given[name]) for name in moving]
    displacement, owner = np.zeros((count, mesh.dim)), np.full(count, -1)

    def require_agreement(number: int, gaps: Floats, values: Floats) -> None:
        name, rows, _ = moves[number]
        start = mesh.points[problem.moved[rows]]
        round_off = 1e-9 * np.abs(values).max(initial=0) + 1e-14 * np.abs(start).max(initial=0)
        if gaps.max(initial=0) > round_off:
            at = gaps.argmax()
            raise InputError(
                f"conflicting motions: {moves[owner[rows[at]]][0]} and {name} share node "
                f"{mesh.node_ids[problem.moved[rows[at]]]} at {place(start[at])}, "
                f"but move it by {place(displacement[rows[at]])} and {place(values[at])}"
            )

    partly = []
    for number, (name, rows, motion) in enumerate(moves):
        start = mesh.points[problem.moved[rows]]
        if isinstance(motion, Along):
            partly.append((number, rows, values_at(motion, start, name)))
            continue
        values = evaluated(motion, start, name)
        require_agreement(
            number, np.abs(values - displacement[rows]).max(axis=1) * (owner[rows] >= 0), values
        )
        displacement[rows], owner[rows] = values, number
    if partly:
        # A node of two such groups needs both components.
        directions = [part.directions for part in problem.conditions.components]
        matrices, sums = np.zeros((count, mesh.dim, mesh.dim)), np.zeros_like(displacement)
        is_open = owner < 0
        for (number, rows, values), ways in zip(partly, directions, strict=True):
            matrices[rows] += outer_products(ways)
            sums[rows] += values[:, None] * ways
            owner[rows[owner[rows] < 0]] = number
        displacement[is_open] = transformed_rows(
            np.linalg.pinv(matrices[is_open], PARALLEL, True), sums[is_open]
        )
        for (number, rows, values), ways in zip(partly, directions, strict=True):
            gaps = np.abs(np.einsum("ni,ni->n", displacement[rows], ways) - values)
            require_agreement(number, gaps - PARALLEL * np.abs(values), values[:, None] * ways)
    problem.check_periodic(displacement)
    arcs = tuple((rows, motion) for _, rows, motion in moves if degrees_of(motion))
    return Path(problem, problem.prescribe(displacement), arcs)


def require_each(given: Mapping[str, Any], moving: Sequence[str]) -> None:
    if set(given) != set(moving):
        raise InputError(
            f"give one motion for each moving group, {', '.join(moving)}; "
            f"got {', '.join(map(str, given)) or 'none'}"
        )


def evaluated(motion: Motion, points: Floats, name: str) -> Floats:
    """Return the displacement of ``points``."""
    values = motion(points.copy()) if callable(motion) else motion
    return checks.finite_array(f"the displacement of {name}", values, points.shape)


def valid_fraction(failed: Solution, passes: Callable[[float], bool], progress: Progress) -> float:
    """Bisect for a fraction of a motion that was run and found valid."""
    if failed.failure is not None and failed.valid_fraction is not None:
        return failed.valid_fraction
    guess = int(100 * (failed.valid_fraction or 0))
    valid, invalid = 0, guess + 1 if guess else 100
    while invalid - valid > max(1, valid // 8):
        percent = guess if invalid == guess + 1 else (valid + invalid) // 2
        progress("finding the valid fraction", 1 - (invalid - valid) / 100)
        try:
            is_valid = passes(percent / 100)
        except ConvergenceError:
            is_valid = False
        valid, invalid = (percent, invalid) if is_valid else (valid, percent)
    return valid / 100
