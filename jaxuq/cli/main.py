"""The `jaxuq` command: its arguments, its output and its exit codes."""

import argparse
import contextlib
import json
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TextIO

import jaxuq
from jaxuq.checks import enable_x64
from jaxuq.cli import analysis, scoring, studies
from jaxuq.cli.cache import keep_compilations
from jaxuq.cli.reply import FAILED, INTERRUPTED, MISTAKE, Reply, plain
from jaxuq.report.page import require_page

# Ends the help. It describes the codes in `reply`.
_EXIT_CODES = """exit codes:
  0    done
  1    the simulator or the disk failed
  2    a mistake in the arguments or a file
  3    the budget was spent before the goal was met; the answer is printed all the same
  130  interrupted"""


def main(words: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(words)
    arguments.progress = sys.stderr.isatty() and not arguments.json
    enable_x64()
    # Called from another program, it leaves that one's cache as it is.
    cache = keep_compilations(not arguments.no_cache) if words is None else None
    with warnings.catch_warnings(record=True, action="default") as caught:
        reply, stream = _attempt(arguments)
    messages = list(dict.fromkeys(str(warning.message) for warning in caught))
    if cache:
        messages = cache.tidy(messages)
    for message in messages:
        print(f"warning: {message}", file=sys.stderr)
    try:
        if arguments.json:
            print(json.dumps(plain({**reply.data, "warnings": messages}), indent=1), flush=True)
        elif reply.text:
            text = reply.text.encode(stream.encoding or "utf-8", "backslashreplace")
            print(text.decode(stream.encoding or "utf-8"), file=stream, flush=True)
    except BrokenPipeError:  # The reader, such as head, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return reply.code


def _attempt(arguments: argparse.Namespace) -> tuple[Reply, TextIO]:
    try:
        if getattr(arguments, "save", None) and not arguments.save.parent.is_dir():
            raise FileNotFoundError(f"There is no folder {arguments.save.parent} to save into.")
        if getattr(arguments, "report", None):
            require_page(arguments.report)
        # Whatever a user's function prints must not get into the reply.
        with contextlib.redirect_stdout(sys.stderr):
            reply = arguments.command(arguments)
        return reply, sys.stdout
    except KeyboardInterrupt:
        message = "interrupted"
        code = INTERRUPTED
    except _MISTAKES as error:
        message = str(error)
        code = MISTAKE
    except (OSError, RuntimeError) as error:
        message = str(error)
        code = FAILED
    except Exception as error:
        if (place := _in_users_code(error, getattr(arguments, "study", None))) is None:
            raise
        message = f"{place}: {type(error).__name__}: {error}"
        code = MISTAKE
    return Reply(f"jaxuq: {message}", {"error": message}, code), sys.stderr


def _in_users_code(error: Exception, study: Path | None) -> str | None:
    """Where it was raised, if in a Python file beside the study file."""
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if study and Path(frame.filename).resolve().parent == study.resolve().parent:
            return f"{frame.filename}, line {frame.lineno}"
    return None


# The errors that the user's arguments or files cause, and that exit with `MISTAKE`.
_MISTAKES = (
    *(ValueError, TypeError, ImportError, BlockingIOError, PermissionError),
    *(FileNotFoundError, FileExistsError, IsADirectoryError, NotADirectoryError),
)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxuq",
        description="Uncertainty quantification of slow simulators, from few runs.",
        epilog=_EXIT_CODES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"jaxuq {jaxuq.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def add(command: Callable[[argparse.Namespace], Reply], summary: str, *paths: str) -> Callable:
        subparser = commands.add_parser(command.__name__, help=summary, description=summary)
        subparser.set_defaults(command=command)
        subparser.add_argument("--json", action="store_true", help="print the reply as JSON")
        subparser.add_argument(
            "--no-cache", action="store_true", help="neither keep nor reuse compiled programs"
        )
        for path in paths:
            subparser.add_argument(path, type=Path, help=_PATHS[path])
        if {"table", "pool"} & set(paths):
            subparser.add_argument(
                "--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,"
            )
            subparser.add_argument(
                "--sheet", metavar="NAME", help="which sheet of a workbook to read"
            )
        return subparser.add_argument

    option = add(studies.init, "write a commented study file to start from")
    option("study", type=Path, nargs="?", default="study.toml", help="default: study.toml")
    option = add(studies.run, "run a study, or resume it", "study", "--save", "--report")
    option("--maps", type=Path, help="write a field's maps to this .vtu, .vtk or .npz file")
    option("--workers", type=int, help="how many runs go on at once")
    option = add(
        studies.ask,
        "write the next points to run as CSV; nothing once it is done",
        "study",
        "--out",
    )
    option("-n", "--count", type=int, default=1, help="how many points (default: 1)")
    option("--pending", action="store_true", help="instead, the points asked for and not yet told")
    option = add(
        studies.tell,
        "report finished runs, and print the answer so far",
        "study",
        "table",
        "--save",
        "--report",
    )
    option("--correct", action="store_true", help="replace runs that were told with other outputs")
    add(studies.withdraw, "take back the told runs at a table's points", "study", "table")
    option = add(
        analysis.analyze,
        "validation, moments and Sobol indices from existing runs",
        "table",
        "--study",
        "--save",
        "--report",
    )
    for flag, meaning in _COLUMN_FLAGS.items():
        option(flag, action="append", metavar="COLUMN", help=meaning)
    option("--max-runs", type=int, metavar="N", help="fit at most N runs, and check on the rest")
    option("--noisy", action="store_true", help="fit the outputs' noise")
    option = add(scoring.score, "the best candidates of a large pool", "model", "pool")
    option("-n", "--count", type=int, default=10, help="how many points (default: 10)")
    option("--criterion", choices=scoring.CRITERIA, default="U", help="default: U")
    option("--threshold", type=float, help="the boundary that U and EFF seek (default: 0)")
    option("--maximise", action="store_true", help="make the other criteria seek the maximum")
    option("--output", type=int, metavar="INDEX", help="which of the model's outputs, from 0")
    add(studies.demo, "the mean and variance of a borehole's flow, beside the true values")
    return parser


# The help of each flag that names a column.
_COLUMN_FLAGS = {
    "--output": "an output's heading, or its place from 1; may be repeated (default: the last)",
    "--input": "likewise an input (default: the study's, or the other columns of numbers)",
    "--ignore": "likewise a column to leave out",
}
# The help of each argument that is a path.
_PATHS = {
    "study": "the study file, in TOML",
    "--study": "a study file that gives the inputs' distributions",
    "table": "the runs: CSV, TSV, text or xlsx",
    "model": "a file from --save or uq.save",
    "pool": "a .npy file or a table, with one point in each row",
    "--save": "write the model to this file",
    "--report": "write a page with the answer to this .html file",
    "--out": "a new CSV file (default: print it)",
}
