"""The rules of studies."""

from dataclasses import dataclass

from jaxuq.draft_rules import _rule  # noqa: F401


@dataclass(frozen=True)
class OfStudies:
    """A section of `IntervalRules`."""
