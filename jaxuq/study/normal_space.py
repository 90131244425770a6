"""Refits a study's model in standard normal space, for a goal whose method is defined there.

The runs' points are mapped to their normal scores before the fit, and the model maps each point
that it is asked about in the same way.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxuq.goals.goal import Goal
from jaxuq.inputs.joint import Inputs
from jaxuq.model.normal_space import InNormalSpace, gains_from_mapping, standard_normals
from jaxuq.study.fitter import Refitter
from jaxuq.study.record import Record

# No point that a study asks for lies further out, at a probability of 1e-15.
_LARGEST_SCORE = 8.0


class NormalSpaceRefitter(Refitter):
    """The goal gets a model of the scores. The user still gets one in the inputs' own units."""

    def __init__(self, goal: Goal[Any], inputs: Inputs, *options: Any) -> None:
        self._of_scores = Refitter(goal, standard_normals(inputs), *options)
        super().__init__(goal, inputs, *options)

    def forget(self) -> None:
        super().forget()
        self._of_scores.forget()

    def for_acquisition(self, runs: Record, most_runs: int) -> Any:
        if (mapped := self._mapped(runs)) is None:
            return super().for_acquisition(runs, most_runs)
        return InNormalSpace(self._of_scores.for_acquisition(mapped, most_runs), self._inputs)

    def model(self, runs: Record, most_runs: int, widening: float) -> Any:
        if (mapped := self._mapped(runs)) is None:
            return super().model(runs, most_runs, widening)
        return InNormalSpace(self._of_scores.model(mapped, most_runs, widening), self._inputs)

    def for_user(self, model: Any, runs: Record, most_runs: int) -> Any:
        return super().model(runs, most_runs, 1) if isinstance(model, InNormalSpace) else model

    def _mapped(self, runs: Record) -> Record | None:
        """None with slopes, or with a run on the end of a range, whose score is without bound."""
        scores = np.asarray(self._inputs.to_normal(np.vstack([runs.x, runs.pending.x])))
        if runs.gradients is not None or not np.all(np.abs(scores) < _LARGEST_SCORE):
            return None
        return replace(runs, x=scores[: len(runs.x)])


def fitter_class(goal: Goal[Any], inputs: Inputs, levels: int) -> type[Refitter]:
    """The kind of refitter that suits a study's goal and inputs."""
    maps = goal.prefers_normal_space and levels == 1 and gains_from_mapping(inputs)
    return NormalSpaceRefitter if maps else Refitter
