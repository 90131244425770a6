"""The form of an output that bends mostly along a few combinations of its inputs.

The directions start as the principal axes of a regression's slopes (`principal_axes.py`). The
likelihood then tunes them, as further hyperparameters. Inputs of one sign may bend towards their
logarithms, so that a product of powers, such as a dimensionless group, is a direction too.

So many hyperparameters can bend to fit any few runs, which then predict each other well. The whole
search is therefore repeated without each fold of the runs, and judged on that fold.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from jaxuq.fitting.candidates import ROUGH, SMOOTH
from jaxuq.fitting.forms.form import LEAST_EVIDENCE, MembersOf, warped_runs_and_slopes
from jaxuq.fitting.forms.principal_axes import principal_axes
from jaxuq.fitting.forms.transforms import Transformed
from jaxuq.fitting.latent import LatentFit, WeightedMembers
from jaxuq.fitting.setups import Setup
from jaxuq.fitting.trends.sparse import final_prediction_error
from jaxuq.fitting.warping import with_power_laws
from jaxuq.gp.links import Transform
from jaxuq.interval_rules import rules

# Each direction has a hyperparameter for every input.
MOST_DIRECTIONS = 3
# The runs that each hyperparameter of the directions needs.
_RUNS_PER_ENTRY = 1.5
# Without a fold, a fidelity level must still have a run to spare after its constant and its ρ.
_LEAST_AT_LEVEL = 4
# A further direction is sought only while the runs left out err by more of their std than this.
_GOOD_ENOUGH = 0.003
# Of the cross-validation. Each is a fit; fewer would leave it too few runs for the directions.
_FOLDS = 10
# With so many runs in all, and for each entry, the directions gain little from the runs that judge
# them, and the folds would take long.
_PLENTY = 100
_PLENTY_PER_ENTRY = 10
# Each cuts a scale that one wild error has set by several times, so these are enough for any.
_REWEIGHTINGS = 50


class Ridge(Transformed):
    """One process, with a length scale along each direction and long ones along the inputs."""

    def __init__(
        self, plain: LatentFit, link: Transform, rank: int, earlier: "Ridge | None" = None
    ) -> None:
        self._plain = plain
        self._rank = rank
        self._earlier = earlier
        super().__init__(plain, link, None if earlier is None else earlier.process)

    @property
    def log_density_at_runs(self) -> float:
        """A hopeful `log_density` that needs no folds, since the directions have seen the runs."""
        return float(np.mean(self.process.log_densities() - self._log_slopes))

    @cached_property
    def log_density(self) -> float:  # type: ignore[override]
        if self._held_out is None:
            return float(self.log_density_at_runs - np.log(self._selection_bias) / 2)
        errors, variances = self._held_out
        stds = np.sqrt(variances * _excess(errors, variances)) * self.process.setup.scale_of_runs
        return float(-np.mean(np.log(stds) + self._log_slopes))

    def members(self, members_of: MembersOf) -> list[WeightedMembers]:
        members, weights = members_of(self.process, None)
        return [([member.widened(self._selection_bias) for member in members], weights)]

    def refitted(self, plain: LatentFit) -> "Ridge | None":
        return Ridge(plain, self.link, self._rank, self) if self._is_in_range(plain) else None

    def _fitted(self, plain: LatentFit, earlier: LatentFit | None) -> LatentFit:
        task = plain.setup.tasks[0]
        setup = plain.setup.transformed(self.link).with_space(
            directions=np.arange(min(MOST_DIRECTIONS, plain.setup.t.shape[1])) < self._rank,
            warp=with_power_laws(task.space.warp, np.asarray(plain.setup.x), task.x),
        )
        return self._searched(setup) if earlier is None else plain.like(setup, earlier)

    def _searched(self, setup: Setup) -> LatentFit:
        """From the axes of the level with most runs. A rough kernel has fewer false optima."""
        task = setup.tasks[0]
        count = len(setup.t)
        rows = np.flatnonzero(task.runs.real[:count])
        rows = rows[setup.level[rows] == np.bincount(setup.level).argmax()]
        t = np.asarray(warped_runs_and_slopes(self._plain.likeliest.best.output))[0]
        axes = principal_axes(t[rows], np.asarray(task.runs.y)[rows], self._rank)
        models = self._plain.models.like(setup)
        rough = models.fit(ROUGH, task.space.offset_of(axes)[None])
        smooth = models.fit(SMOOTH, np.asarray(rough.best.at.point)[None])
        return LatentFit(models, [smooth, rough])

    @property
    def _entries(self) -> int:
        return self._rank * self._plain.setup.t.shape[1]

    @cached_property
    def _selection_bias(self) -> float:
        """How much further its variance must grow, for runs that took no part in the search."""
        if not rules().selection_bias:
            return 1.0
        if self._earlier is not None:
            return self._earlier._selection_bias
        count = len(self._plain.setup.t)
        least = final_prediction_error(count, self._entries)
        if self._held_out is None:
            return least
        # The levels' errors add up in the output, so each counts by its variance.
        level = self._plain.setup.level
        at_runs = self.process.likeliest.left_out_by_level[:, :count]
        by_level = [level == index for index in np.unique(level)]
        scales = [_student_scale(*self._held_out[:, rows]) for rows in by_level]
        unseen = np.average(scales, weights=[at_runs[1, rows].mean() for rows in by_level])
        return max(float(unseen) / max(_excess(*at_runs), 1), least)

    @cached_property
    def _held_out(self) -> Float[np.ndarray, "2 n"] | None:
        """Each run's error and variance, by hyperparameters that were found without its fold."""
        count = len(self._plain.setup.t)
        if not rules().selection_bias or count >= max(_PLENTY, _PLENTY_PER_ENTRY * self._entries):
            return None
        folds = np.empty(count, int)
        folds[np.argsort(self._plain.setup.level, kind="stable")] = np.arange(count) % _FOLDS
        found = np.empty((2, count))
        for fold in np.unique(folds):
            found[:, folds == fold] = self._searched_without(folds == fold)
        return found

    def _searched_without(self, is_held: Bool[np.ndarray, " n"]) -> Float[np.ndarray, "2 held"]:
        """Each held run is then predicted from all the others, as the model's own runs are."""
        fold = self._searched(self.process.setup.without(is_held)).likeliest
        whole = self.process.models.at(fold.model_index, fold.best.at.point)
        errors, variances = whole.left_out_by_level[:, np.flatnonzero(is_held)]
        # The held runs must not raise the process variance that they are to test.
        variances *= fold.best.output.posterior.variance / whole.best.output.posterior.variance
        return np.stack([errors, variances + np.finfo(float).tiny])


def _excess(errors: Float[np.ndarray, " n"], variances: Float[np.ndarray, " n"]) -> float:
    """The factor on the variances that makes the errors likeliest."""
    return float(np.mean(errors**2 / variances) + np.finfo(float).eps)


def _student_scale(errors: Float[np.ndarray, " n"], variances: Float[np.ndarray, " n"]) -> float:
    """The same for errors with the tails that a calibrated model's intervals already allow.

    One fold whose search went astray would else set the width of all.
    """
    freedom = rules().calibrated_freedom
    squares = errors**2 / variances + np.finfo(float).eps
    scale = squares.mean()
    for _ in range(_REWEIGHTINGS):
        scale = np.mean((freedom + 1) * squares / (freedom + squares / scale))
    return float(scale)


def best_directions(plain: LatentFit, links: Sequence[Transform]) -> Ridge | None:
    """One direction decides among the `links`. More are added while each makes it far likelier."""
    count, dim = plain.setup.t.shape
    most = min(int(count / (_RUNS_PER_ENTRY * dim)), MOST_DIRECTIONS, dim)
    if dim == 1 or most == 0 or np.bincount(plain.setup.level).min() < _LEAST_AT_LEVEL:
        return None
    if _is_good_enough(plain):
        return None
    best = max((Ridge(plain, link, 1) for link in links), key=lambda ridge: ridge.evidence)
    for rank in range(2, most + 1):
        if _is_good_enough(best.process):
            break
        ridge = Ridge(plain, best.link, rank)
        if ridge.evidence <= best.evidence + LEAST_EVIDENCE:
            break
        best = ridge
    return best


def _is_good_enough(process: LatentFit) -> bool:
    errors = process.likeliest.left_out[0, : len(process.setup.t)]
    return bool(np.sqrt(np.mean(errors**2)) < _GOOD_ENOUGH)
