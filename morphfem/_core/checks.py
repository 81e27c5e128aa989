"""Checks of arguments, each with a message that names the parameter."""

import math
from collections.abc import Sequence
from numbers import Integral, Real

import numpy as np

from morphfem._core.arrays import Floats, Progress, no_progress
from morphfem.errors import InputError, suggestion


def finite_array(
    name: str, value: object, shape: tuple[int, ...] | None = None, copies: bool = True
) -> Floats:
    """Return ``value`` as float64, which must be finite and have ``shape`` if given."""
    try:
        given = np.asarray(value)
        if given.dtype.kind == "c":
            raise TypeError
        array = (np.array if copies else np.asarray)(given, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of real numbers") from None
    if shape is not None and array.shape != shape:
        raise InputError(f"{name} must have shape {shape}, not {array.shape}")
    if not np.isfinite(array).all():
        row = f" in row {np.argwhere(~np.isfinite(array))[0, 0]}" if array.ndim > 1 else ""
        raise InputError(f"{name} has a NaN or infinite value{row}")
    return array


def number(
    name: str,
    value: object,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
) -> float:
    """Return ``value``, which must be a finite number within the given bounds."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    x = float(value)
    bounds = {"above": above, "at least": at_least, "below": below, "at most": at_most}
    if (
        (above is not None and x <= above)
        or (at_least is not None and x < at_least)
        or (below is not None and x >= below)
        or (at_most is not None and x > at_most)
    ):
        wanted = " and ".join(f"{word} {b:g}" for word, b in bounds.items() if b is not None)
        raise InputError(f"{name} must be {wanted}, not {x:g}")
    return x


def whole_number(name: str, value: object, *, at_least: int = 1) -> int:
    """Return ``value``, which must be an integer no smaller than ``at_least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < at_least:
        raise InputError(f"{name} must be a whole number of at least {at_least}, not {value!r}")
    return int(value)


def choice(name: str, value: object, options: Sequence[str]) -> str:
    """Return ``value``, which must be one of ``options``."""
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(map(repr, options))
        hint = suggestion(value, options).removesuffix(".")
        raise InputError(f"{name} must be one of {listed}, not {value!r}{hint}")
    return value


def flag(name: str, value: object) -> bool:
    """Return ``value``, which must be true or false."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def callback(progress: Progress | None) -> Progress:
    """Return ``progress``, or a function that does nothing in its place."""
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be a function of a stage and a fraction, not {progress!r}")
    return progress or no_progress


def count_or_auto(name: str, value: object) -> None:
    """Raise unless ``value`` is ``"auto"`` or a positive integer."""
    if not (isinstance(value, str) and value == "auto"):
        whole_number(f'{name}, unless "auto",', value)
