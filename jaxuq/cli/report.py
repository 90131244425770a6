"""What a command hands back: text for people, and plain data for `--json`."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxuq.study.result import Result

DONE = 0
FAILED = 1
MISTAKE = 2
NOT_CONVERGED = 3
INTERRUPTED = 130


class Report(NamedTuple):
    text: str
    data: Mapping[str, Any]
    code: int = DONE


def plain(value: Any) -> Any:
    """Dictionaries, lists and finite numbers. JSON has no NaN or infinity, so those are null."""
    if dataclasses.is_dataclass(value):
        names = (field.name for field in dataclasses.fields(value) if field.name[0] != "_")
        value = {name: getattr(value, name) for name in names}
    if isinstance(value, Mapping):
        return {str(key): plain(each) for key, each in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def of_result(result: Result[Any]) -> Report:
    names = "answer", "calls", "calls_per_level", "cost", "converged", "reason", "failures"
    doubts = "crash_probability", "unseen_probability", "not_ruled_out", "surprises"
    data = {name: getattr(result, name) for name in (*names, *doubts)}
    code = DONE if result.converged else NOT_CONVERGED
    if result.reason.startswith("stopped early"):
        code = FAILED
    return Report(str(result), data, INTERRUPTED if result.reason == "interrupted" else code)
