"""The command line. Nothing heavy is imported until the arguments have been understood."""

import os
import signal
import sys
from collections.abc import Sequence
from contextvars import copy_context
from importlib import import_module

from morphfem.cli.console import Console
from morphfem.cli.launch import launched_rank
from morphfem.cli.parser import build_parser
from morphfem.errors import FLAGS, InputError, InvertedCellsError, MorphfemError

__all__ = ["main"]

SUCCESS, NO_VALID_MESH, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. Without ``argv``, act as the whole program."""
    words = list(sys.argv[1:] if argv is None else argv)
    rank = launched_rank() if argv is None else None
    if rank:  # Every rank knows of every error, and rank 0 speaks for them all.
        sys.stdout = sys.stderr = None
    if argv is None and rank is None:
        # A job that a scheduler ends should tidy up like one that its user interrupts.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    with Console(
        as_json="--json" in words, verbose=not {"-v", "--verbose"}.isdisjoint(words)
    ) as console:
        status = copy_context().run(_run, words, console, rank)
    if status == INTERRUPTED and argv is None:
        os._exit(status)  # The solver's thread is still at work.
    return SUCCESS if rank else status


def _run(words: list[str], console: Console, rank: int | None) -> int:
    try:
        parser = build_parser()
        if not words:
            console.say(parser.format_help().rstrip())
            return BAD_INPUT
        options = parser.parse_args(words)
        FLAGS.set(options.flags)
        is_parallel = rank is not None and options.command == "deform"
        if rank and not is_parallel:
            return SUCCESS
        module = import_module(f"morphfem.cli.{'across_ranks' if is_parallel else 'commands'}")
        report = getattr(module, options.command)(options, console)
        console.report(report.text, {"ok": report.valid, **report.fields})
        return SUCCESS if report.valid else NO_VALID_MESH
    except SystemExit:  # After --help or --version.
        return SUCCESS
    except KeyboardInterrupt as error:
        console.fail(error, "interrupted")
        return INTERRUPTED
    except InvertedCellsError as error:
        console.fail(error, **error.result.summary(), valid_fraction=error.valid_fraction)
        return NO_VALID_MESH
    except MorphfemError as error:
        console.fail(error)
        return BAD_INPUT if isinstance(error, InputError) else NO_VALID_MESH
    except MemoryError as error:
        console.fail(error, "there is not enough memory for this mesh")
        return NO_VALID_MESH
    except Exception as error:
        # An interrupt in the middle of Python's own locking comes out as a RuntimeError.
        if isinstance(error.__context__, KeyboardInterrupt):
            console.fail(error.__context__, "interrupted")
            return INTERRUPTED
        advice = "this is a fault in morphfem, and --verbose shows where"
        console.fail(error, f"{type(error).__name__}: {error}; {advice}")
        return NO_VALID_MESH
