"""Reads a study file. Its keys are the arguments of the Python interface."""

import contextlib
import importlib
import inspect
import re
import runpy
import sys
import tomllib
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from jaxuq import goals
from jaxuq.checks import prefixed, require_choice
from jaxuq.cli.measurements import is_table, named, read_table
from jaxuq.distributions import discrete, families
from jaxuq.distributions.measured import fit_measurements
from jaxuq.files.fields import read_field
from jaxuq.files.rows import encodings_of
from jaxuq.inputs import designs, processes, ranges
from jaxuq.inputs.joint import Inputs
from jaxuq.simulators.command import Command
from jaxuq.simulators.simulator import Simulator

Section = dict[str, Any]
# The keys that go to `uq.Study` as they are.
_OPTIONS = (
    "budget",
    "first_design",
    "fit_method",
    "kernel",
    "trend",
    "noise",
    "seed",
    "min_runs",
    "transform",
    "gradients",
    "gradient_noise",
    "plan",
)
# All the keys that the top of a file may have.
_KEYS = (*_OPTIONS, "workers", "folder", "outputs", "goal", "inputs", "correlations", "simulator")
# The distributions that an input's `kind` can name.
_FAMILIES = (
    "normal truncated_normal lognormal uniform weibull gumbel gamma inverse_gamma beta "
    "triangular student_t fisher_f mixture from_pdf scatter"
)
# `uq.goals` also has the base class, and the types that a goal of one's own needs.
_GOALS = {
    name: kind
    for name in goals.__all__
    if inspect.isclass(kind := getattr(goals, name))
    and issubclass(kind, goals.Goal)
    and not inspect.isabstract(kind)
}
# Text under these keys names a Python function.
_FUNCTIONS = (
    "function",
    "read",
    "objective",
    "constraints",
    "target",
    "weight",
    "pdf",
    "correlation",
)
# In bytes. A larger file is likelier a table given by mistake, and is not read.
_LARGEST_FILE = 2**20


def _fuzzy(low: float, peak: float | Sequence[float], high: float) -> ranges.Fuzzy:
    return ranges.fuzzy(low, *(peak if isinstance(peak, list) else [peak]), high)


def _measured(
    measurements: Sequence[float],
    low: float | None = None,
    high: float | None = None,
    family: str | None = None,
) -> Any:
    return fit_measurements(measurements, low, high, family)


# The constructor for each `kind` of input.
_KINDS: dict[str, Callable[..., Any]] = {
    **{name: getattr(families, name) for name in _FAMILIES.split()},
    "constant": discrete.constant,
    "discrete": discrete.discrete,
    "categorical": discrete.categorical,
    "from_samples": _measured,
    "interval": ranges.interval,
    "fuzzy": _fuzzy,
    "grid": ranges.grid,
    "gaussian_process": processes.gaussian_process,
    "design_choice": designs.design_choice,
    "design_variable": designs.design_variable,
}


@dataclass(frozen=True)
class StudyFile:
    """Paths in it are relative to the file. The simulators are built only when asked for."""

    path: Path
    table: Section
    inputs: Inputs
    goal: goals.Goal[Any]

    @classmethod
    def read(cls, path: Path) -> "StudyFile":
        with _within(str(path)):
            table = _parse(path)
            for key in table:
                require_choice(key, _KEYS, "A key")
            outputs = table.get("outputs", ["y"])
            if not (
                isinstance(outputs, list) and outputs and all(isinstance(o, str) for o in outputs)
            ):
                raise ValueError('outputs must be a list of names, such as ["stress"].')
            with _within("[goal]"):
                settings = _table(table.get("goal", {"name": "Moments"}))
                name = _pop_choice(settings, "name", _GOALS)
                if name == "Calibration":
                    settings = _with_measurements(settings, table.get("outputs"), path.parent)
                if name == "FieldMoments":
                    settings = _with_cell_files(settings, path.parent)
                goal = _build(_GOALS[name], settings, path.parent)
            return cls(path, table, _inputs(table, path.parent), goal)

    @property
    def outputs(self) -> list[str] | None:
        return self.table.get("outputs")

    @property
    def options(self) -> Section:
        """For `uq.Study`. The journal is beside the file unless it says otherwise."""
        folder = self.path.parent / self.table.get("folder", f"{self.path.stem}-runs")
        options = {key: self.table[key] for key in _OPTIONS if key in self.table}
        if any(table.get("gradients") for table in self._simulator_tables()):
            options["gradients"] = True
        return options | {"folder": folder}

    @property
    def costs(self) -> list[float]:
        return [table.get("cost", 1.0) for table in self._simulator_tables()] or [1.0]

    def simulators(self) -> list[Simulator]:
        with _within(f"{self.path}: [simulator]"):
            if not self._simulator_tables():
                raise ValueError(
                    "It is missing. Add one, or make the runs yourself with ask and tell."
                )
            return [_simulator(table, self.path.parent) for table in self._simulator_tables()]

    def _simulator_tables(self) -> list[Section]:
        given = self.table.get("simulator", [])
        return [_table(table) for table in (given if isinstance(given, list) else [given])]


def _within(place: str) -> contextlib.AbstractContextManager[None]:
    return prefixed(place, kinds=(ValueError, TypeError))


def _parse(path: Path) -> Section:
    if path.stat().st_size > _LARGEST_FILE:
        raise ValueError("It is over the limit of 1 MiB. Is it the study file?")
    data = path.read_bytes()
    encodings = encodings_of(data)
    # Which legacy code page it is cannot be told, so such letters may stand only in comments.
    text = data.decode(encodings[0] if len(encodings) == 1 else "ascii", "replace")
    text = re.sub(r"\r+\n?", "\n", text).replace("\N{NO-BREAK SPACE}", " ").strip("\x1a\0\ufeff")
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f"It is not valid TOML: {error}. Use decimal points, straight quotes around text, "
            "and / in paths."
        ) from None
    if "\ufffd" in str(table):
        raise ValueError("It has letters in a legacy code page. Save it as UTF-8.")
    return table


def _table(value: Any) -> Section:
    if not isinstance(value, dict):
        raise ValueError(f"It must be a table of keys and values; got {value!r}.")
    return dict(value)


def _pop_choice(settings: Section, key: str, choices: Collection[str]) -> str:
    if key not in settings:
        close = [given for given in settings if get_close_matches(given.lower(), [key])]
        hint = f" Did you mean that by {close[0]!r}?" if close else ""
        raise ValueError(f"It needs the key {key!r}, one of {list(choices)}.{hint}")
    require_choice(settings[key], choices, key)
    return settings.pop(key)


def _build(
    make: Callable[..., Any], settings: Section, home: Path, functions: Sequence[str] = _FUNCTIONS
) -> Any:
    parameters = {
        n: p for n, p in inspect.signature(make).parameters.items() if p.kind != p.VAR_POSITIONAL
    }
    for key in settings:
        require_choice(key, parameters, "A key")
    if missing := [n for n, p in parameters.items() if p.default is p.empty and n not in settings]:
        raise ValueError(f"It needs {missing}.")
    return make(**{k: _functions(v, home) if k in functions else v for k, v in settings.items()})


def _functions(value: Any, home: Path) -> Any:
    if isinstance(value, dict):
        return {name: _functions(item, home) for name, item in value.items()}
    if isinstance(value, list):
        return [_functions(item, home) for item in value]
    if not isinstance(value, str):
        return value
    source, _, name = value.rpartition(":")
    if not source:
        raise ValueError(f'A function is named as "file.py:name" or "module:name"; got {value!r}.')
    if (folder := str(home.absolute())) not in sys.path:
        sys.path.append(folder)  # So that the user's files can import each other.
    try:
        is_file = source.endswith(".py")
        names = (
            runpy.run_path(str(home / source)) if is_file else vars(importlib.import_module(source))
        )
    except Exception as error:
        raise ValueError(
            f"{source!r} could not be loaded: {type(error).__name__}: {error}"
        ) from None
    require_choice(
        name, [key for key, item in names.items() if callable(item)], f"A function of {source}"
    )
    return names[name]


def _input(given: Any, home: Path) -> Any:
    if isinstance(given, int | float) and not isinstance(given, bool):
        return discrete.constant(given)
    settings = _table(given)
    kind = _pop_choice(settings, "kind", _KINDS)
    if "components" in settings:
        settings["components"] = [_input(component, home) for component in settings["components"]]
    if "deviation" in settings:
        settings["deviation"] = _input(settings["deviation"], home)
    for key, value in settings.items():  # A parameter that is only partly known.
        if isinstance(value, dict) and value.get("kind") in ("interval", "fuzzy"):
            settings[key] = _input(value, home)
    profiles = ("mean", "std") if kind == "gaussian_process" else ()
    return _build(_KINDS[kind], settings, home, (*_FUNCTIONS, *profiles))


def _with_measurements(settings: Section, outputs: list[str] | None, home: Path) -> Section:
    """The settings of a `Calibration`, with its tables read and any prior of the noise built."""
    read = dict(settings)
    for key in ("observed", "noise_std", "relative_noise", "discrepancy"):
        given = settings.get(key)
        with _within(key):
            if is_table(given):
                values = read_table(given, outputs, home)
                if key != "observed" and len(values) > 1:
                    raise ValueError("Its table must have one value for each output.")
                read[key] = values if key == "observed" else values[0]
            elif isinstance(given, dict) and isinstance(given.get("kind"), str):
                read[key] = _input(given, home)
            if key == "observed" and given is not None:
                read[key] = named(read[key], outputs)
    return read


def _with_cell_files(settings: Section, home: Path) -> Section:
    """The settings of `FieldMoments`, whose arrays may be in `.npy` files or tables."""
    read = dict(settings)
    if isinstance(settings.get("mesh"), str):
        read["mesh"] = home / settings["mesh"]
    for key in ("weights", "mask"):
        if isinstance(settings.get(key), str):
            values = read_field(home / settings[key], True, None)
            read[key] = values != 0 if key == "mask" else values
    return read


def _inputs(table: Section, home: Path) -> Inputs:
    if not table.get("inputs"):
        raise ValueError("It has no inputs. Give each a table, such as [inputs.thickness].")
    laws = {}
    for name, settings in _table(table["inputs"]).items():
        with _within(f"[inputs.{name}]"):
            laws[name] = _input(settings, home)
    with _within("[[correlations]]"):
        pairs = [_build(_pair, _table(entry), home) for entry in table.get("correlations", [])]
        if len(dict(pairs)) < len(pairs):
            raise ValueError("A pair of inputs is given twice.")
    return Inputs(laws, correlation=dict(pairs) or None)


def _pair(inputs: Sequence[str], value: float) -> tuple[tuple[str, ...], float]:
    return tuple(inputs), value


def _simulator(settings: Section, home: Path) -> Simulator:
    command_keys = [name for name in inspect.signature(Command).parameters if name != "arguments"]
    for key in settings:
        require_choice(key, ["command", "function", "cost", "gradients", *command_keys], "A key")
    if ("command" in settings) == ("function" in settings):
        raise ValueError("Give either command or function.")
    if "function" in settings:
        return _build(Simulator, settings, home)
    cost = settings.pop("cost", 1.0)
    gradients = settings.pop("gradients", False)
    arguments = settings.pop("command")
    if not isinstance(arguments, list):
        raise ValueError('command must be a list, such as ["ccx", "job"].')
    with contextlib.chdir(home):
        command = _build(Command, settings | {"arguments": arguments}, Path())
    return Simulator(command, cost, gradients=gradients)
