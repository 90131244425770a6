"""The fit of one latent Gaussian process: its likeliest candidate, and on demand the others.

A plain output is one such process. A form makes an output from one or more, through a link. The
likeliest candidate is enough to choose a study's next run, so the others wait for a calibration.
"""

from collections.abc import Callable
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxuq.fitting.candidates import Candidate, CandidateModels
from jaxuq.fitting.search import starting_offsets
from jaxuq.fitting.setups import Setup
from jaxuq.gp.output import Output, Prediction

# In nats, what it takes to state a process's constant.
CONSTANT_COST = 2.0
# A run that nothing predicts counts as one drawn from a spread of e⁴ standard deviations.
_LEAST_LOG_DENSITY = -4.0
# A squared error below this, of a standardised output, is that of the arithmetic.
_ROUND_OFF = 1e-30

# The posteriors that stand for one latent process in a model, and their weights.
WeightedMembers = tuple[list[Output], Float[np.ndarray, " members"]]
# Says of each point whether a piece of an output is the one that counts there.
Subdomain = Callable[[Float[np.ndarray, "m d"]], Bool[np.ndarray, " m"]]


class LatentFit:
    """The candidates of one process.

    Attributes:
        likeliest: the one of least description length, among those that were searched first.
    """

    def __init__(
        self, models: CandidateModels, searched: list[Candidate], earlier: "LatentFit | None" = None
    ) -> None:
        self.models = models
        self.setup = models.setup
        # A traced fit has one candidate, whose cost cannot be read.
        self.likeliest = searched[0] if len(searched) == 1 else min(searched, key=Candidate.cost)
        self._searched = {candidate.model_index: candidate for candidate in searched}
        self._earlier = earlier

    def continued(self, models: CandidateModels) -> "LatentFit":
        """A warm start for other runs, from the optimum of the likeliest candidate.

        If they only add to these runs, the other candidates too start from where they ended.
        """
        goes_on = _goes_on_from(models.setup, self.setup)
        models.earlier = self.models if goes_on else None
        index = self.likeliest.model_index
        start = self.likeliest.best.at.point[None]
        likeliest = models.fit(index if models.is_comparable(index) else 0, start)
        return LatentFit(models, [likeliest], self if goes_on else None)

    def like(self, setup: Setup, earlier: "LatentFit | None" = None) -> "LatentFit":
        """The same candidates fitted to another setup; from where `earlier` ended, if given."""
        models = self.models.like(setup)
        if earlier is not None:
            return earlier.continued(models)
        starts = starting_offsets(setup.tasks[0].space.free_count, 2)
        return LatentFit(models, models.search(starts, tries_rough=models.shared))

    @cached_property
    def candidates(self) -> list[Candidate]:
        """The likeliest, and then all the others.

        If the runs are too few to give the likeliest a length scale for each input, none gets one.
        """
        ties = self.likeliest.ties_lengths
        others = [
            self._searched.get(index) or self.models.fit(index, self._starts(index), ties)
            for index in range(int(ties), len(self.models))
            if index != self.likeliest.model_index
        ]
        return [self.likeliest, *others]

    @property
    def output(self) -> Output:
        """The likeliest posterior, widened for its selection bias only."""
        return self.likeliest.best.output.widened(self.likeliest.widening)

    @property
    def evidence(self) -> float:
        """The log marginal likelihood in the values' own units, less the hyperparameters' cost."""
        count = len(self.setup.run_of_row)
        scaling = np.log(self.setup.scale_of_runs)[self.setup.run_of_row].sum()
        return float(
            -self.likeliest.cost() - scaling - count * np.log(2 * np.pi) / 2 - CONSTANT_COST
        )

    def log_densities(self, candidate: Candidate | None = None) -> Float[np.ndarray, " n"]:
        """Of each run as the others predict it, once calibrated, and up to a constant."""
        candidate = candidate or self.likeliest
        count = len(self.setup.t)
        errors, variances = candidate.left_out_by_level[:, :count]
        excess = np.mean(errors**2 / variances) * candidate.selection_bias + np.finfo(float).tiny
        standard = np.maximum(-np.log(variances * excess + _ROUND_OFF) / 2, _LEAST_LOG_DENSITY)
        if count == 1:  # There are no others to predict it.
            standard[:] = _LEAST_LOG_DENSITY
        return standard - np.log(self.setup.scale_of_runs)

    def left_out(self, candidate: Candidate | None = None) -> Prediction:
        """Each run as the others predict it, on the host."""
        candidate = candidate or self.likeliest
        output = candidate.best.output
        errors, variances = candidate.left_out
        prediction = output.at_runs(output.posterior.runs.y - errors, variances)
        return jax.tree.map(lambda leaf: leaf[: len(self.setup.t)], prediction)

    def _starts(self, index: int) -> Float[np.ndarray, "starts k"]:
        """Where it ended for fewer runs; or else the likeliest's optimum and the prior's centre."""
        if self._earlier is not None:
            for candidate in self._earlier.candidates:
                if candidate.model_index == index:
                    return np.asarray(candidate.best.at.point)[None]
        point = np.asarray(self.likeliest.best.at.point)
        return point[None] if self.likeliest.is_settled else np.stack([point, np.zeros_like(point)])


def _goes_on_from(setup: Setup, earlier: Setup) -> bool:
    """Whether its first runs are the earlier ones. Those of a piece, or of a part, may not be."""
    count = len(earlier.t)
    if len(setup.t) <= count:  # The same runs may have been through another transform.
        return np.array_equal(setup.values, earlier.values)
    return np.allclose(setup.t[:count], setup.tasks[0].x.standardise(earlier.x))
