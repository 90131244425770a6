"""Lists the public interface, as `data/interface.txt` pins it."""

import dataclasses
import importlib
import inspect
import re
import typing
from collections.abc import Iterator
from typing import Any

from jaxuq.design.statistics import DesignMoments
from jaxuq.study.history import History
from jaxuq.study.record import Failure

MODULES = (
    "",
    ".goals",
    ".criteria",
    ".kernels",
    ".reliability",
    ".density",
    ".problems",
    ".scikit_learn",
)
# Users get these from functions, so their constructors and other fields are internal.
_OPAQUE = ("Model", "FieldModel", "History")
_NOT_CONSTRUCTED = (*_OPAQUE, "Goal", "JaxuqWarning", "OutputMoments", "Result", "SobolIndices")


def exported() -> Iterator[tuple[str, Any]]:
    for suffix in MODULES:
        module = importlib.import_module(f"jaxuq{suffix}")
        yield module.__name__, module
        for name in module.__all__:
            if not inspect.ismodule(thing := getattr(module, name)):
                yield f"{module.__name__}.{name}", thing


def returned() -> list[type]:
    """The classes that users meet only as results."""
    things = [thing for _, thing in exported()]
    functions = [
        getattr(each, "fget", each)
        for thing in things
        for each in (vars(thing).values() if inspect.isclass(thing) else [thing])
    ]
    hints = [getattr(function, "__annotations__", {}).get("return") for function in functions]
    ours = {
        kind
        for hint in hints
        for kind in (hint, *typing.get_args(hint))
        if inspect.isclass(kind) and kind.__module__.startswith("jaxuq") and kind not in things
    }
    wanted = {kind for kind in ours if _is_result(kind)} | {DesignMoments, Failure, History}
    return sorted(wanted, key=lambda kind: kind.__name__)


def _is_result(kind: type) -> bool:
    return hasattr(kind, "_repr_html_") or kind.__name__ == "Diagnostics"


def members(kind: type) -> Iterator[tuple[str, Any]]:
    """Documented methods and properties. A protocol is not repeated for its subclasses."""
    bases = [base for base in kind.__mro__ if base.__module__.startswith("jaxuq")]
    if {"Goal", "Criterion", "Kernel"} & {base.__name__ for base in bases[1:]}:
        return
    for name, member in (item for base in bases for item in vars(base).items()):
        function = getattr(member, "fget", None) or getattr(member, "method", member)
        if name[0] == "_" or not inspect.isfunction(function):
            continue
        if not (function.__doc__ or "").startswith("Internal"):
            yield name, member if isinstance(member, property) else function


def fields(kind: type) -> list[str]:
    if kind.__name__ in (*_OPAQUE, "Inputs"):
        return []
    names = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    return [name for name in getattr(kind, "_fields", names) if name[0] != "_"]


def signature(thing: Any) -> str:
    """Without annotations, whose text differs between versions of Python and JAX."""
    if isinstance(thing, property) or inspect.ismodule(thing):
        return ""
    if inspect.isclass(thing):
        if thing.__name__ in _NOT_CONSTRUCTED:
            return ""
        thing = thing.__new__ if issubclass(thing, tuple) else thing.__init__
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for name, parameter in inspect.signature(thing).parameters.items()
        if name != "self" and name[0] != "_"
    ]
    return re.sub(r"<function (\w+) at \w+>", r"\1", str(inspect.Signature(parameters)))


def entries() -> Iterator[tuple[str, str, Any]]:
    """The name, signature and object of everything public."""
    named = [(name, signature(thing), thing) for name, thing in exported()]
    for name, arguments, thing in [*named, *((k.__name__, "", k) for k in returned())]:
        yield name, arguments, thing
        if inspect.isclass(thing):
            yield from ((f"{name}.{own}", signature(m), m) for own, m in members(thing))


def interface() -> list[str]:
    """One line for each name, with its signature, and for each field."""
    lines = []
    for name, arguments, thing in entries():
        lines.append(name + arguments)
        if inspect.isclass(thing) and not arguments:
            lines += [f"{name}.{field}" for field in fields(thing)]
    return lines
