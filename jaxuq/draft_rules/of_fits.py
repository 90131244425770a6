"""The rules of fits."""

from dataclasses import dataclass

from jaxuq.draft_rules import _rule  # noqa: F401


@dataclass(frozen=True)
class OfFits:
    """A section of `IntervalRules`."""
