import os
import shutil
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

import morphfem as mf
from morphfem._core import arrays, jit
from tests.grids import ROOT, box


def output(code, folder, package=ROOT, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    environment |= {"PYTHONPATH": str(package), "PYTHONDONTWRITEBYTECODE": "1", **variables}
    done = subprocess.run(
        [sys.executable, "-"],
        input=code,
        capture_output=True,
        text=True,
        env=environment,
        cwd=folder,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    """Numba finds no place for the cache of code that has no file, as in a read-only install."""
    code = "from morphfem._core.jit import kernel\nprint(kernel(lambda x: x + 1)(2))"
    assert output(code, tmp_path) == "3"


def test_the_cache_follows_helpers_and_constants_in_other_files(tmp_path):
    package = tmp_path / "morphfem"
    shutil.copytree(ROOT / "morphfem", package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "constant.py").write_text("SCALE = 1.0")
    (package / "probe.py").write_text(
        "from morphfem._core.jit import kernel\n"
        "from morphfem._core.vectors import norm\n"
        "from morphfem.constant import SCALE\n"
        "length = kernel(lambda: SCALE * norm((3.0, 4.0, 0.0)))\n"
    )
    code = "from morphfem.probe import length\nprint(length(), len(length.stats.cache_hits))"
    assert [output(code, tmp_path, tmp_path) for _ in range(2)] == ["5.0 0", "5.0 1"]
    vectors = package / "_core" / "vectors.py"
    vectors.write_text(vectors.read_text().replace("math.sqrt(dot(a, a))", "dot(a, a)"))
    assert output(code, tmp_path, tmp_path) == "25.0 0"
    (package / "constant.py").write_text("SCALE = 2.0")
    assert output(code, tmp_path, tmp_path) == "50.0 0"


def test_plain_kernels_take_over_from_numbas_internals(tmp_path):
    code = """
import sys
import numba.core.cpu
numba.core.cpu.CPUTargetOptions = type("Options", (), {"forceinline": None})
sys.modules["morphfem._core.simd_llvm"] = None
import numpy as np
from scipy import sparse
from morphfem._core import jit
from morphfem.constraints.linear import Constraints
from morphfem.solvers.base import LinearSolver
from morphfem.solvers.stationary import Stationary
from morphfem.solvers.system import System
line = np.linspace(0, 1, 200)[:, None] * (1, 2)
matrix = sparse.diags_array([-1.0, 2.0, -1.0], offsets=(-1, 0, 1), shape=(200, 200), format="csr")
ends = np.isin(np.arange(200), (0, 199))
for name in ("direct", "multigrid"):
    solver = LinearSolver(System(matrix, Constraints(ends, 2), line), name)
    assert np.allclose(solver.solve(start=line * ends[:, None]), line)
system = System(matrix, Constraints(ends, 2), line)
start = line * ends[:, None]
assert np.allclose(Stationary.of(system, "multigrid").corrected(None, start, 9), line)
print(sorted(jit._inline_options()))
"""

    assert output(code, tmp_path, NUMBA_CACHE_DIR=str(tmp_path)) == "['forceinline']"


@pytest.mark.parametrize(("limit", "what"), [(100, "cell sides"), (1000, "entries in a matrix")])
def test_what_32_bits_cannot_index_is_refused(limit, what, monkeypatch):
    monkeypatch.setattr(arrays, "MOST_INDICES", limit)
    with pytest.raises(mf.InputError, match=f"too large.*{what}"):
        mesh = box("hexahedron").with_group("corner", [0])
        mf.deform(mesh, {"corner": np.zeros((1, 3))}, method="elasticity")


def test_shared_work_keeps_its_order_and_the_callers_error_state(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "3")
    values = np.arange(200_000.0)
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        jit.by_chunks(np.log, values[::-1])
    assert np.array_equal(np.concatenate(jit.by_chunks(np.sqrt, values)), np.sqrt(values))
    nested = jit.for_each(lambda k: sum(jit.for_each(lambda j: j * k, range(5))), range(50))
    assert nested == list(range(0, 500, 10))


@pytest.mark.parametrize(
    ("threads", "items", "share"), [(4, 2, 2), (4, 3, 1), (3, 2, 1), (4, 1, 4)]
)
def test_shared_work_divides_the_threads_among_its_items(threads, items, share, monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", str(threads))
    assert jit.for_each(lambda _: jit.threads_at_hand(), range(items)) == [share] * items
    assert jit.threads_at_hand() == threads


def test_two_tasks_run_at_once_and_the_first_may_share_its_work(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")
    meeting = threading.Barrier(2, timeout=60)

    def work():
        meeting.wait()
        return sorted(jit.for_each(lambda _: meeting.wait(), range(2))), jit.threads_at_hand()

    def other():
        meeting.wait()
        return jit.threads_at_hand()

    assert jit.meanwhile(10**6, work, other) == (([0, 1], 2), 1)


@pytest.mark.parametrize("threads", ["1", "2"])
def test_two_tasks_raise_as_in_sequence_and_leave_nothing_running(threads, monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
    started, ended = threading.Event(), threading.Event()

    def other():
        started.set()
        time.sleep(0.05)
        ended.set()
        raise KeyError

    with pytest.raises(ZeroDivisionError):
        jit.meanwhile(10**6, lambda: started.wait(0.1) / 0, other)
    assert started.is_set() == ended.is_set()
    with pytest.raises(KeyError):
        jit.meanwhile(10**6, int, other)


def test_two_tasks_do_not_wait_for_threads_that_other_callers_keep_busy(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")
    done = threading.Event()

    def work():
        found = jit.meanwhile(10**6, lambda: "first", lambda: "second")
        done.set()
        return found

    assert jit.meanwhile(10**6, work, lambda: done.wait(60)) == (("first", "second"), True)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs signals")
def test_ctrl_c_in_a_kernel_that_returns_arrays_is_a_keyboard_interrupt(tmp_path):
    code = """
import signal
import numpy as np
from morphfem._core import jit
@jit.kernel
def slow(start, stop):
    x = 0.0
    for _ in range(stop):
        x = np.cos(x)
    return np.full(1, x), np.full(1, x)
jit.run_spans(slow, [0, 1])
signal.signal(signal.SIGALRM, signal.default_int_handler)
signal.setitimer(signal.ITIMER_REAL, 0.01)
try:
    while True:
        jit.run_spans(slow, [0, 5_000_000])
except KeyboardInterrupt:
    print("interrupted")
"""
    assert output(code, tmp_path) == "interrupted"
