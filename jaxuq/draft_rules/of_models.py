"""The rules of models."""

from dataclasses import dataclass

from jaxuq.draft_rules import _rule  # noqa: F401


@dataclass(frozen=True)
class OfModels:
    """A section of `IntervalRules`."""
