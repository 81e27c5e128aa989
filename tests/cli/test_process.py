"""The command as a process: its start, its terminal, signals and pipes."""

import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest

import morphfem as mf
from morphfem import io
from tests.grids import ROOT

TURN = ["deform", "ring.su2", "-o", "out.su2", "--move", "wall", "--rotate", "5"]
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and terminals")

# Stands in for a long solve: it reports progress, and goes on until standard input is closed.
SLOW = """
import sys, morphfem, morphfem.cli
deform = morphfem.deform
def slow(*arguments, progress, **options):
    progress("solving", 0.25)
    print("started", flush=True)
    sys.stdin.read()
    return deform(*arguments, **options)
morphfem.deform = slow
sys.exit(morphfem.cli.main())
"""


def start(*arguments, **streams):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE) | streams
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    return subprocess.Popen([sys.executable, *arguments], env=environment, text=True, **pipes)


@pytest.mark.parametrize(
    "command", ["", "info", "quality", "deform", "regularize", "smooth", "convert"]
)
def test_help_imports_nothing_heavy(command):
    process = start("-X", "importtime", "-m", "morphfem", *command.split(), "--help")
    out, imports = process.communicate()
    assert process.returncode == 0
    assert f"usage: morphfem {command}" in out
    assert "morphfem.cli.parser" in imports
    assert "numpy" not in imports


def test_no_arguments_print_the_commands(cli):
    assert "regularize" in cli("", status=2).err
    assert cli("--version").out == f"morphfem {mf.__version__}\n"


@posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_an_interrupted_solve_leaves_the_output_alone(cli, name):
    Path("out.su2").write_text("precious")
    files = set(Path().iterdir())
    # A job in the background inherits an ignored SIGINT.
    listen = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    with start("-c", listen + SLOW, *TURN) as process:
        assert process.stdout.readline() == "started\n"
        process.send_signal(getattr(signal, name))
        assert process.wait(30) == 130
        assert process.stderr.read() == "morphfem: error: interrupted\n"
    assert Path("out.su2").read_text() == "precious"
    assert set(Path().iterdir()) == files


def test_an_interrupted_write_leaves_the_output_alone(cli, monkeypatch):
    def put(path, pieces):
        path.write_text("half")
        raise KeyboardInterrupt

    Path("out.su2").write_text("precious")
    files = set(Path().iterdir())
    monkeypatch.setattr(io.common.files, "put", put)
    assert cli(" ".join([*TURN, "--json"]), status=130).json["error"] == "interrupted"
    assert Path("out.su2").read_text() == "precious"
    assert set(Path().iterdir()) == files


def test_an_interrupt_that_breaks_a_lock_is_still_an_interrupt(cli, monkeypatch):
    def deform(*_, **__):
        with (lock := threading.Lock()):
            lock.release()
            raise KeyboardInterrupt

    monkeypatch.setattr(mf, "deform", deform)
    assert cli(" ".join([*TURN, "--json"]), status=130).json["error"] == "interrupted"


@posix
@pytest.mark.parametrize("words", [["info", "ring.su2"], ["--help"]])
def test_a_closed_pipe_is_no_error(cli, words):
    reading, writing = os.pipe()
    os.close(reading)
    process = start("-m", "morphfem", *words, stdout=writing)
    os.close(writing)
    assert process.communicate()[1] == ""
    assert process.returncode == 0


@posix
def test_progress_shows_on_a_terminal_and_is_wiped(cli):
    terminal, line = os.openpty()
    with start("-c", SLOW, *TURN, stderr=line) as process:
        shown = b""
        assert process.stdout.readline() == "started\n"
        while b"solving 25%" not in shown:
            shown += os.read(terminal, 1000)
        assert "wrote out.su2" in process.communicate()[0]
    assert os.read(terminal, 100_000).endswith(b" \r")
    os.close(terminal)
    os.close(line)


def test_a_fault_is_one_line_unless_verbose(cli, monkeypatch):
    monkeypatch.setattr(mf, "deform", lambda *_, **__: 1 / 0, raising=False)
    assert cli(" ".join(TURN), status=1).err.count("\n") == 1
    assert "Traceback" in cli(" ".join([*TURN, "--verbose"]), status=1).err
