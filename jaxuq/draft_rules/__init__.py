"""The sections of `IntervalRules`."""

from dataclasses import field
from typing import Any


def _rule(default: Any, off: Any) -> Any:
    return field(default=default, metadata={"off": off})
