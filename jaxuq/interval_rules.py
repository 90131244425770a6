"""Every rule that widens, floors or vetoes an answer, each with a switch."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace

import jax

from jaxuq.checks import require_choice
from jaxuq.draft_rules.of_fits import OfFits
from jaxuq.draft_rules.of_models import OfModels
from jaxuq.draft_rules.of_quantities import OfQuantities
from jaxuq.draft_rules.of_studies import OfStudies


@dataclass(frozen=True)
class IntervalRules(OfStudies, OfQuantities, OfModels, OfFits):
    """The defaults are the product's. Each field also has a value that switches its rule off."""

    def without(self, *names: str) -> "IntervalRules":
        """These rules, with the named ones switched off."""
        switches = {rule.name: rule.metadata["off"] for rule in fields(self)}
        for name in names:
            require_choice(name, switches, "A rule's name")
        return replace(self, **{name: switches[name] for name in names})


_in_force = [IntervalRules()]


def rules() -> IntervalRules:
    """Those in force. Read a rule where it is applied, and never while a module is imported."""
    return _in_force[-1]


@contextmanager
def switched_off(*names: str) -> Iterator[None]:
    """Within the block, the whole process does without these rules. It is for measuring them."""
    _in_force.append(rules().without(*names))
    jax.clear_caches()  # A compiled program keeps the rules that it was traced under.
    try:
        yield
    finally:
        _in_force.pop()
        jax.clear_caches()
