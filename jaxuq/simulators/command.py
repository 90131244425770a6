"""An external program as a simulator."""

import hashlib
import json
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path, PurePath
from typing import Any

from jaxuq.checks import as_count, require_choice, require_time_limit
from jaxuq.files.numbers import read_number
from jaxuq.files.rows import encodings_of

Files = Mapping[str, str | os.PathLike[str]] | Sequence[str | os.PathLike[str]]
_PLACEHOLDER = re.compile(r"\{\{\s*([^{}:]+?)\s*(?::([^{}]*?)\s*)?\}\}")
_SUPERVISOR = Path(__file__).with_name("supervisor.py")
_LARGEST_OUTPUT = 2**28
# The supervisors that this process is waiting for, by their runs' folders.
_under_way: dict[Path, subprocess.Popen[str]] = {}


@dataclass(frozen=True)
class Command:
    """Runs a program once per point, each time in a folder of its own that keeps the logs.

    `{{name}}` or `{{name:.6e}}` in a template or an argument stands for that input's value.

    Args:
        arguments: the program and its arguments, as a list. No shell is involved.
        templates: input decks to fill in; paths, or `{name in the run's folder: path}`.
        files: others to copy unchanged, given likewise.
        output: the file that holds the result; by default what the program prints.
        pattern: a regular expression, or a list of them, whose groups in the last match are the
            outputs. Without one, they are the numbers on the last line that is not blank.
        read: instead of those two, your own function from the run's folder to the outputs.
        timeout: in seconds. Past it the program and all that it started are ended.
        retries: how many more times to try a run that fails.
    """

    arguments: Sequence[str | os.PathLike[str]]
    _: KW_ONLY
    templates: Files = ()
    files: Files = ()
    output: str | None = None
    pattern: str | Sequence[str] | None = None
    read: Callable[[Path], Any] | None = None
    timeout: float | None = None
    retries: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.arguments, list | tuple) or not self.arguments:
            raise TypeError("arguments must be a list, such as ['ccx', 'job'], and not one string.")
        if self.read is not None and (self.output is not None or self.pattern is not None):
            raise ValueError("Give read=, or output= and pattern=, but not both.")
        require_time_limit(self.timeout)
        program, *rest = (
            str(part) if isinstance(part, int | float) else os.fspath(part)
            for part in self.arguments
        )
        files = _sources(self.files, "files")
        # Runs have their own working folder, so a relative program is looked up now.
        found = shutil.which(program) if os.path.normpath(program) not in files else None
        settled: dict[str, Any] = {
            "arguments": (os.path.abspath(found) if found else program, *rest),
            "templates": _sources(self.templates, "templates"),
            "files": files,
            "pattern": _patterns(self.pattern),
            "retries": as_count(self.retries, "retries", 0),
        }
        for name, value in settled.items():
            object.__setattr__(self, name, value)
        decks = {name: _read_deck(Path(path)) for name, path in settled["templates"].items()}
        object.__setattr__(self, "_decks", decks)

    def check(self, names: Sequence[str], is_local: bool = True) -> set[str]:
        """Internal: refuse what would fail in every run. Returns the inputs that it uses."""
        program = str(self.arguments[0])
        if is_local and not (shutil.which(program) or os.path.normpath(program) in self.files):
            raise FileNotFoundError(f"The program {program!r} was not found, or cannot be run.")
        texts = [*map(str, self.arguments), *(text for text, _ in vars(self)["_decks"].values())]
        for text in texts:
            _fill(text, dict.fromkeys(names, 1.0))
        return {match[1] for text in texts for match in _PLACEHOLDER.finditer(text)}

    def run(self, values: Mapping[str, float], folder: str | os.PathLike[str]) -> Any:
        """One run in a new folder inside `folder`, and one for each retry. Raises if all fail."""
        for attempt in range(1, self.retries + 1):
            try:
                return self._attempt(values, Path(folder, f"try-{attempt}").absolute())
            except InterruptedError:
                raise
            except Exception:
                continue
        return self._attempt(values, Path(folder, f"try-{self.retries + 1}").absolute())

    def _attempt(self, values: Mapping[str, float], folder: Path) -> Any:
        order: dict[str, Any] = {
            "arguments": [_fill(str(argument), values) for argument in self.arguments],
            "decks": {
                name: _fill(text, values).encode(encoding, "surrogateescape").decode("latin-1")
                for name, (text, encoding) in vars(self)["_decks"].items()
            },
            "files": self.files,
            "timeout": self.timeout,
        }
        order |= {
            "digest": hashlib.sha256(json.dumps(order).encode()).hexdigest(),
            "folder": str(folder),
        }
        _supervised(order, folder)
        code = json.loads((folder / "outcome.json").read_bytes())["exit_code"]
        if code is None:
            raise TimeoutError(f"it was ended after {self.timeout:g} s; see {folder}")
        if code:
            last = _text_of(folder / "stderr.txt").strip().splitlines()[-1:]
            raise RuntimeError(": ".join([f"exit code {code} in {folder}", *last])[:500])
        return (
            self._outputs(folder / (self.output or "stdout.txt"))
            if self.read is None
            else self.read(folder)
        )

    def _outputs(self, path: Path) -> list[float]:
        text, cells = _text_of(path), list[str]()
        for pattern in self.pattern or ():
            matches = list(re.finditer(pattern, text, re.MULTILINE))
            if not matches:
                raise ValueError(f"nothing in {path} matches {pattern!r}")
            cells += matches[-1].groups("")
        if not self.pattern:
            cells = re.split(r"\s*[;,]\s*|\s+", text.strip().rpartition("\n")[2].strip())
        numbers = [read_number(cell) if "," not in cell else None for cell in cells]
        if None in numbers:
            raise ValueError(f"{cells[numbers.index(None)][:80]!r} in {path} is not a number")
        return numbers  # type: ignore[return-value]


def cancel_runs_in(folder: Path) -> None:
    for own, process in list(_under_way.items()):
        if own.is_relative_to(folder):
            process.terminate()


def _supervised(order: dict[str, Any], folder: Path) -> None:
    arguments = [sys.executable, "-P", str(_SUPERVISOR)]
    with subprocess.Popen(
        arguments,
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        _under_way[folder] = process
        try:
            _, complaint = process.communicate(json.dumps(order))
        finally:
            del _under_way[folder]
            process.terminate()
    if process.returncode:  # The fault is not the point's, so it must not be recorded as failed.
        raise InterruptedError(f"The run in {folder} could not be made: {complaint.strip()[-300:]}")


def _fill(text: str, values: Mapping[str, float]) -> str:
    def value(match: re.Match[str]) -> str:
        require_choice(match[1], values, "A placeholder's name")
        try:
            return format(float(values[match[1]]), match[2] or "")
        except ValueError:
            raise ValueError(f"{match[0]} has no valid format for a number, such as .6e.") from None

    return _PLACEHOLDER.sub(value, text)


def _sources(given: Files, argument: str) -> dict[str, str]:
    if isinstance(given, str | os.PathLike):
        given = [given]
    pairs = given.items() if isinstance(given, Mapping) else [(Path(p).name, p) for p in given]
    sources = {}
    for name, path in pairs:
        if PurePath(name).is_absolute() or ".." in PurePath(name).parts or name in sources:
            raise ValueError(
                f"{argument} has the name {name!r} twice, or outside the run's folder."
            )
        if not Path(path).is_file():
            raise FileNotFoundError(f"{argument} has {os.fspath(path)!r}, which is no file.")
        sources[name] = os.path.abspath(path)
    return sources


def _patterns(given: str | Sequence[str] | None) -> tuple[str, ...] | None:
    patterns = (given,) if isinstance(given, str) else tuple(given or ())
    for pattern in patterns:
        try:
            groups = re.compile(pattern).groups
        except re.error as error:
            raise ValueError(f"pattern {pattern!r} is not a regular expression: {error}.") from None
        if groups == 0:
            raise ValueError(f"pattern {pattern!r} needs a group (…) around each number.")
    return patterns or None


def _read_deck(path: Path) -> tuple[str, str]:
    """The text, and the encoding that gives its bytes back, line endings included."""
    data = path.read_bytes()
    encoding = encodings_of(data)[0]
    encoding = encoding if encoding.startswith(("utf-16", "utf-32")) else "utf-8"
    return data.decode(encoding, "surrogateescape"), encoding


def _text_of(path: Path) -> str:
    """Of a huge log only the end, where the result is."""
    with path.open("rb") as file:
        encoding = encodings_of(file.read(4096))[0]
        file.seek(max(path.stat().st_size - _LARGEST_OUTPUT, 0))
        return file.read().decode(encoding, "replace").replace("\r\n", "\n")
