"""The rules of quantities."""

from dataclasses import dataclass

from jaxuq.draft_rules import _rule  # noqa: F401


@dataclass(frozen=True)
class OfQuantities:
    """A section of `IntervalRules`."""
