"""A study's answers, as they were after each refit."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxuq.checks import import_extra
from jaxuq.display import Displayed, Sheet, shown_fields
from jaxuq.estimate import Estimate
from jaxuq.goals.goal import Answer, Step


class History(Displayed, tuple[Step[Answer], ...]):
    """A tuple of `goals.Step`s, oldest first."""

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each step. It needs the extra `jaxuq[tables]`.

        The columns are `calls`, `runs`, and what a result prints. An estimate has three, such as
        `mean`, `mean.low` and `mean.high`, and an array has those for each entry: `mean[0]`.
        """
        rows = [{"calls": s.calls, "runs": s.runs, **dict(_columns(s.answer))} for s in self]
        return import_extra("pandas", "tables").DataFrame(rows or {"calls": [], "runs": []})

    def _sheet(self) -> Sheet:
        steps = [{"calls": step.calls, **dict(shown_fields(step.answer))} for step in self]
        header = list(dict.fromkeys(name for step in steps for name in step))
        rows = [[step.get(name, "") for name in header] for step in steps]
        return Sheet("" if steps else "no answer yet", header, rows)


def _columns(answer: Any) -> Iterator[tuple[str, Any]]:
    """Yield a name and a number for each entry of an answer, and for its interval's ends."""
    for name, value in shown_fields(answer):
        parts = {"": value}
        if isinstance(value, Estimate):
            parts = {"": value.value, ".low": value.low, ".high": value.high}
        for index in np.ndindex(np.shape(parts[""])):
            entry = f"{name}{list(index) or ''}"
            yield from ((entry + end, np.asarray(part)[index]) for end, part in parts.items())
