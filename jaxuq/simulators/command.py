"""`uq.Command`: an external program as a simulator.

A run has three steps. The point is filled into the arguments and the decks, which gives an *order*.
A supervisor process carries that out in a folder of its own. The outputs are then read from that
folder. A run that fails is tried again in a new folder, up to `retries` times.
"""

import hashlib
import json
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path, PurePath
from typing import Any

from jaxuq.checks import as_count, require_choice, require_time_limit, warn
from jaxuq.files.fields import Selection, read_field
from jaxuq.simulators.formats import FREE_WIDTH, Placeholder
from jaxuq.simulators.programs import find_among, find_program, require_plain_text
from jaxuq.simulators.results import Reading, read_outputs, require_written, text_of
from jaxuq.simulators.supervision import BACKGROUND_ADVICE, allow_run, supervised
from jaxuq.simulators.templates import Template
from jaxuq.tracing import host_only

Files = Mapping[str, str | os.PathLike[str]] | Sequence[str | os.PathLike[str]]
# The names under which CalculiX is shipped: ccx, ccx_2.21, ccx_static.exe and so on.
_CALCULIX = re.compile(r"ccx(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True)
class Command:
    """Runs a program once per point, each time in a folder of its own that keeps the logs.

    `{{name}}` in a template or an argument stands for that input's value, in at most 20 characters.
    `{{name:8}}` packs the most digits into a field of 8, `{{name:8nastran}}` also drops the
    exponent's letter, and `{{name:.6e}}` and `{{name:d}}` are Python's formats. A study records the
    value as written. A category is written as its label, and a discrete input of whole numbers with
    no point.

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
        decimal: the results' decimal mark, "." or ",". By default a comma separates numbers, with
            a warning where it could be a decimal mark.
        background: "wait" for what the program leaves running when it exits, or "end" it.
        field: reads all of `output` as a field, for `goals.FieldMoments`. It is True for a `.npy`
            file or a whole table. Else it names an array of a mesh file or of a `.npz`, or a
            table's column by its heading or its place from "1". A list of names gives a last axis.

    Example:
        >>> import sys
        >>> square = uq.Command([sys.executable, "-c", "print(({{a}}) ** 2)"])
        >>> square.run({"a": 3.0}, "runs")
        [9.0]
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
    decimal: str | None = None
    background: str = "wait"
    field: Selection = False

    @host_only(name="A command", instead="a model of it")
    def __post_init__(self) -> None:
        if not isinstance(self.arguments, list | tuple) or not self.arguments:
            raise TypeError("arguments must be a list, such as ['ccx', 'job'], and not one string.")
        if self.read is not None and (self.output is not None or self.pattern is not None):
            raise ValueError("Give read=, or output= and pattern=, but not both.")
        _require_field(self.field, self.read is not None or self.pattern is not None)
        if self.decimal is not None:
            require_choice(self.decimal, (".", ","), "decimal")
            if self.read is not None:
                raise ValueError("decimal= has no effect on your own read= function.")
        require_choice(self.background, ("wait", "end"), "background")
        require_time_limit(self.timeout)
        program, *rest = (
            str(part) if isinstance(part, int | float) else os.fspath(part)
            for part in self.arguments
        )
        templates = _sources(self.templates, "templates")
        files = _sources(self.files, "files")
        # Runs have their own working folder, so a relative program is looked up now.
        resolved = None if find_among(program, templates | files) else find_program(program)
        longest = FREE_WIDTH if _CALCULIX.match(PurePath(program).name) else None
        settled: dict[str, Any] = {
            "arguments": (resolved or program, *rest),
            "templates": templates,
            "files": files,
            "pattern": _patterns(self.pattern),
            "retries": as_count(self.retries, "retries", 0),
            "_decks": {
                name: Template.read(Path(path), longest) for name, path in templates.items()
            },
        }
        for name, value in settled.items():
            object.__setattr__(self, name, value)

    def check(self, names: Sequence[str], is_local: bool = True) -> set[str]:
        """Internal: refuse what would fail in every run. Returns the inputs that it uses."""
        program, *rest = map(str, self.arguments)
        resolved = find_among(program, [*map(str, self.templates), *map(str, self.files)])
        resolved = resolved or find_program(program)
        if is_local and not resolved:
            raise FileNotFoundError(f"The program {program!r} was not found, or cannot be run.")
        require_plain_text([resolved or program, *rest])
        placeholders = self._placeholders()
        for placeholder in placeholders:
            require_choice(placeholder.name, names, "A placeholder's name")
        return {placeholder.name for placeholder in placeholders}

    @host_only(instead="a model of the command")
    def run(self, values: Mapping[str, float | str], folder: str | os.PathLike[str]) -> Any:
        """Make one run, outside any study. Raises if every try fails.

        A finished run in `folder` is read again if its arguments, decks and files are unchanged.

        Args:
            values: each input's value, by name.
            folder: each try gets a new folder inside it.

        Returns:
            The outputs as a list of floats, with NaN for those that the program did not give; or
            the `field` as an array; or whatever `read` returns.
        """
        allow_run(Path(folder))
        with_current_decks = replace(self)
        reading = with_current_decks._reading(values, Path(folder).absolute())
        if reading.doubt is not None:
            warn(reading.doubt)
        return reading.outputs

    def _placeholders(self) -> list[Placeholder]:
        """Every distinct placeholder in the arguments and the decks."""
        templates = [*self._argument_templates(), *vars(self)["_decks"].values()]
        return list(
            dict.fromkeys(
                placeholder for template in templates for placeholder in template.placeholders()
            )
        )

    def _argument_templates(self) -> list[Template]:
        return [Template(str(argument)) for argument in self.arguments]

    def _reading(self, values: Mapping[str, float | str], folder: Path) -> Reading:
        """Run until a try gives all the outputs. Failing that, return the last to give some."""
        order = self._order(values)
        reading = None
        for attempt in range(1, self.retries + 2):
            try:
                reading = self._attempt(order, folder / f"try-{attempt}")
            except InterruptedError:
                raise
            except Exception:
                if attempt > self.retries and reading is None:
                    raise
            if reading is not None and reading.is_whole:
                break
        assert reading is not None
        return reading

    def _order(self, values: Mapping[str, float | str]) -> dict[str, Any]:
        """Fill in a point for the supervisor. The digest lets it recognise a finished run."""
        arguments = [argument.filled(values) for argument in self._argument_templates()]
        require_plain_text(arguments)  # A label may hold anything.
        order = {
            "arguments": arguments,
            "decks": {
                name: deck.encoded(values).decode("latin-1")
                for name, deck in vars(self)["_decks"].items()
            },
            "files": self.files,
            "timeout": self.timeout,
        }
        digest = hashlib.sha256(json.dumps(order).encode()).hexdigest()
        return order | {"digest": digest, "background": self.background}

    def _attempt(self, order: dict[str, Any], folder: Path) -> Reading:
        """Make one try in `folder` and read its outputs. Raises if it fails or times out."""
        outcome = supervised(order | {"folder": str(folder)})
        code = outcome["exit_code"]
        if code is None:
            message = f"it was ended after {self.timeout:g} s; see {folder}"
            if "background" in outcome:
                left = outcome["background"]
                message += f". The program had exited, and left {left} running. {BACKGROUND_ADVICE}"
            raise TimeoutError(message)
        if code:
            last = text_of(folder / "stderr.txt").strip().splitlines()[-1:]
            raise RuntimeError(": ".join([f"exit code {code} in {folder}", *last])[:500])
        if self.read is not None:
            return Reading(self.read(folder))
        path = folder / (self.output or "stdout.txt")
        require_written(path)
        if self.field:
            return Reading(read_field(path, self.field, self.decimal))
        return read_outputs(path, self.pattern or (), self.decimal)


def _sources(given: Files, argument: str) -> dict[str, str]:
    """Read `templates=` or `files=` as the absolute path for each name in the run's folder."""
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


def _require_field(field: Any, has_other_reader: bool) -> None:
    names = field if isinstance(field, list | tuple) else [field]
    if not isinstance(field, bool) and not (names and all(n and isinstance(n, str) for n in names)):
        raise TypeError(
            f'field must be True, a name or a list of names, such as "2"; got {field!r}.'
        )
    if field and has_other_reader:
        raise ValueError("field= reads the whole of output=, so leave out pattern= and read=.")


def _patterns(given: str | Sequence[str] | None) -> tuple[str, ...] | None:
    """Read `pattern=` as a tuple of valid regular expressions that each have a group."""
    patterns = (given,) if isinstance(given, str) else tuple(given or ())
    for pattern in patterns:
        try:
            groups = re.compile(pattern).groups
        except re.error as error:
            raise ValueError(f"pattern {pattern!r} is not a regular expression: {error}.") from None
        if groups == 0:
            raise ValueError(f"pattern {pattern!r} needs a group (…) around each number.")
    return patterns or None
