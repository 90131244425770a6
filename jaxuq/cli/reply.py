"""What a command hands back: text for people, and plain data for `--json`."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxuq.study.result import Result

# Exit codes. Scripts rely on them, so they never change.
DONE = 0
# The simulator or the disk failed.
FAILED = 1
# In the arguments or a file; argparse exits with the same.
MISTAKE = 2
# The budget was spent before the goal was met.
NOT_CONVERGED = 3
# 128 + SIGINT, as shells report Ctrl-C.
INTERRUPTED = 130


class Reply(NamedTuple):
    text: str
    data: Mapping[str, Any]
    code: int = DONE


def plain(value: Any) -> Any:
    """Dictionaries, lists and finite numbers. JSON has no NaN or infinity, so those are null."""
    if dataclasses.is_dataclass(value):
        names = (field.name for field in dataclasses.fields(value) if field.name[0] != "_")
        value = {name: getattr(value, name) for name in names}
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def of_result(result: Result[Any]) -> Reply:
    names = "answer", "calls", "calls_per_level", "cost", "converged", "reason", "failures"
    caveats = "crash_probability", "unseen_probability", "not_ruled_out", "surprises", "advice"
    data = {name: getattr(result, name) for name in (*names, *caveats)}
    code = DONE if result.converged else NOT_CONVERGED
    if result.reason.startswith("stopped early"):
        code = FAILED
    return Reply(str(result), data, INTERRUPTED if result.reason == "interrupted" else code)
