"""Compiling hot loops with Numba, and running them on several threads.

A threaded kernel takes ``(start, stop, *inputs, *outputs)`` and does the items in that range.
The threads are Python's own, with the interpreter lock released. Numba's ``parallel=True``
compiles several times slower, and its thread pools abort after a fork or when two callers meet.
"""

import hashlib
import os
import sys
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from contextvars import ContextVar, copy_context
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numba
import numpy as np

from morphfem._core.arrays import read_only

# Products may be fused, but sums keep their order, and NaN and infinity their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "arcp", "nsz"},
}
# Waking a thread costs about as much as this many light items.
_SMALLEST_PART = 10_000
# From this many smallest parts for each thread on, work is cut more finely.
_LONG_PART, _PARTS_FOR_THREAD = 10, 8
_CHUNK = 1 << 15
# Smaller tasks spend most of their time in Python, and would only wait for each other.
_LEAST_FOR_TWO_TASKS = 20_000
# Within work that is shared among the threads, each item has only its share of them.
_SHARE: ContextVar[int | None] = ContextVar("share", default=None)


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile ``function`` on first use, and cache the result on disk where that is possible."""
    # Numba names the cache after the function, and checks only the function's own file.
    function.__qualname__ += f"_{_fingerprint(function.__module__)}"
    try:
        return numba.njit(cache=True, **_OPTIONS | options)(function)
    except RuntimeError:  # Neither the install nor the home folder can be written.
        return numba.njit(**_OPTIONS | options)(function)


def summing_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel whose sums may be regrouped, which lets them use vector instructions."""
    return kernel(function, fastmath={*_OPTIONS["fastmath"], "reassoc"})


def exact_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel that rounds as NumPy does, and keeps the sign of a zero."""
    return kernel(function, fastmath=False)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a small helper that allocates nothing into the kernels that call it."""
    return numba.njit(**_OPTIONS | _inline_options())(function)


@cache
def _inline_options() -> dict[str, Any]:
    """Counting references to arrays costs more than a helper's work, but its switch is private."""
    wanted = {"forceinline": True, "_nrt": False}
    with suppress(ImportError, AttributeError):
        known = import_module("numba.core.cpu").CPUTargetOptions
        return {name: value for name, value in wanted.items() if hasattr(known, name)}
    return {}


@cache
def _fingerprint(module: str) -> str:
    """Hash what a module's kernels contain: its source, constants and imported helpers."""
    namespace = vars(sys.modules[module])
    digest = hashlib.sha256(repr(_inline_options()).encode())
    for file in (__file__, namespace.get("__file__")):
        with suppress(OSError, TypeError):
            digest.update(Path(file).read_bytes())  # type: ignore[arg-type]
    for value in list(namespace.values()):
        if isinstance(value, int | float | tuple | np.ndarray):
            with suppress(TypeError, ValueError):
                digest.update(np.asarray(value, float).tobytes())
        elif type(value).__module__.startswith("numba."):
            owner = getattr(value, "__module__", "")
            if owner != module and owner.startswith("morphfem."):
                digest.update(_fingerprint(owner).encode())
    return digest.hexdigest()[:12]


def thread_count() -> int:
    """Return ``NUMBA_NUM_THREADS``, else ``OMP_NUM_THREADS``, else the usable cores."""
    for variable in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if (value := os.environ.get(variable, "")).isdigit() and int(value) > 0:
            return int(value)
    return int(numba.config.NUMBA_DEFAULT_NUM_THREADS)  # type: ignore[attr-defined]


def threads_at_hand() -> int:
    """Return how many threads the caller can give work to."""
    return _SHARE.get() or thread_count()


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    """Without a limit it starts spare threads, which wake each other and each keep freed memory."""
    return ThreadPoolExecutor(workers, thread_name_prefix="morphfem")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def run(
    function: Callable[..., Any],
    count: int,
    *inputs: Any,
    out: tuple[Any, ...] = (),
    cost: float = 1,
) -> list[Any]:
    """Run a kernel over ``range(count)``, and return what each part of the range returned.

    ``cost`` is the work for one item, in units of about ten nanoseconds. Items must not write to
    each other's entries of ``out``.
    """
    # A kernel that returns nothing has no sums or buffers for each part.
    is_plain = getattr(function, "__annotations__", {}).get("return", True) is None
    spans = spans_for(count, cost, _PARTS_FOR_THREAD if is_plain else 1)
    return run_spans(function, spans, *inputs, out=out)


def spans_for(count: int, cost: float, most_for_thread: int) -> list[int]:
    """Cut a range into one part for each thread, or into several if the work is long.

    With more parts, a busy thread or a dear stretch of items keeps the others waiting less long.
    """
    most = min(int(count * cost) // _SMALLEST_PART, count)
    parts = _threads_for(most)
    if parts > 1:
        parts *= min(most // (_LONG_PART * parts) + 1, most_for_thread)
    return [count * i // parts for i in range(parts + 1)]


def run_spans(
    function: Callable[..., Any], spans: Sequence[int], *inputs: Any, out: tuple[Any, ...] = ()
) -> list[Any]:
    """Run a kernel from each of ``spans`` to the next."""
    # Numba compiles once for writable arrays and again for read-only ones, so pass one kind.
    arguments = [read_only(x) if type(x) is np.ndarray and x.flags.writeable else x for x in inputs]
    arguments += out
    try:
        return for_each(lambda *span: function(*span, *arguments), spans[:-1], spans[1:])
    except SystemError as error:
        # Numba wraps what a signal raises while it returns a tuple of arrays, as Ctrl-C does.
        cause: BaseException = error
        while isinstance(cause, SystemError) and cause.__cause__:
            cause = cause.__cause__
        raise cause from None


def for_each(function: Callable[..., Any], *arguments: Sequence[Any]) -> list[Any]:
    """Like ``map``, on all threads. Each takes the next item when it is free."""
    count = _threads_for(len(arguments[0]))
    if count == 1:
        return list(map(function, *arguments))
    share = threads_at_hand() // count
    results: list[Any] = [None] * len(arguments[0])
    waiting = deque(enumerate(zip(*arguments, strict=True)))

    def work() -> None:
        _SHARE.set(share)
        while True:
            try:
                k, item = waiting.popleft()
            except IndexError:
                return
            results[k] = function(*item)

    # The context has the caller's ``np.errstate``.
    pool = _pool(thread_count() - 1)
    futures = [pool.submit(copy_context().run, work) for _ in range(1, count)]
    try:
        copy_context().run(work)
    finally:
        waiting.clear()
        for future in futures:
            if not future.cancel():
                future.result()
    return results


def meanwhile(size: int, work: Callable[[], Any], other: Callable[[], Any]) -> tuple[Any, Any]:
    """Return the results of two independent tasks on ``size`` nodes or rows.

    A spare thread does ``other``, and then joins in the shared parts of ``work``. So it is not idle
    where ``work`` cannot be shared. With no thread to spare, ``other`` comes second.
    """
    if size < _LEAST_FOR_TWO_TASKS or threads_at_hand() == 1:
        return work(), other()
    context = copy_context()
    context.run(_SHARE.set, threads_at_hand() // 2)
    future = _pool(thread_count() - 1).submit(context.run, other)
    try:
        result = work()
    finally:
        if not future.cancel():
            wait([future])
    return result, other() if future.cancelled() else future.result()


def chunks(count: int) -> list[slice]:
    """Cut a range into pieces whose intermediate results stay in the processor's cache."""
    return [slice(at, min(at + _CHUNK, count)) for at in range(0, count, _CHUNK)]


def by_chunks(function: Callable[..., Any], *arrays: Any) -> list[Any]:
    """Apply a NumPy function to the same rows of all ``arrays``, piece by piece, on all threads."""
    return for_each(lambda rows: function(*(x[rows] for x in arrays)), chunks(len(arrays[0])))


def _threads_for(items: int) -> int:
    return 1 if items < 2 else min(items, threads_at_hand())
