"""Whether a model deserves trust, judged on runs left out. This is `Model.validate`.

It changes no answer. It gives the leave-one-out figures, and puts in words what `blind_spots.py`
and `left_out.py` find amiss with the runs themselves.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.special import bdtr

from jaxuq.checks import JaxuqWarning, list_rows
from jaxuq.display import Displayed, Sheet, as_text
from jaxuq.estimate import Number
from jaxuq.gp.cross_validation import first_at_point
from jaxuq.gp.posterior import Posterior
from jaxuq.inputs.levels import Labels
from jaxuq.model.blind_spots import BlindSpots
from jaxuq.model.left_out import leave_levels_out, real_rows, wild_rows
from jaxuq.model.mixture import Mixture

# A conventional bar: a model that misses over a tenth of the variance gets a warning.
LEAST_Q2 = 0.9
# Each input has a length scale to fit, so with fewer runs the check mostly sees that fit.
_LEAST_RUNS_PER_INPUT = 2
# However many slopes they have, fewer runs than this are too few to leave one out.
_LEAST_RUNS = 4
# A piece of no more runs than this may as well be of runs that went wrong.
_MOST_LONE = 2
# An error below this share of the outputs' std is that of the arithmetic, and no miss.
_ROUND_OFF = 1e-7
# The remedy for a single fit whose intervals are too narrow.
_CALIBRATE = "Fit with method='auto'."
# How often intervals that do hold 95 % are called too narrow, by a binomial test.
_FALSE_ALARM = 0.01


@dataclass(frozen=True, repr=False)
class Validation(Displayed):
    """Leave-one-out checks; floats, or arrays of length k for several outputs.

    The hyperparameters saw every run, so these figures lean to the hopeful side.

    Attributes:
        rmse: the root-mean-square error, in the output's units.
        q2: the share of the runs' variance that is predicted. 1 is perfect; NaN if they are equal.
        coverage: the share of the runs within their 95 % intervals.
        doubts: in plain words, each reason not to trust the model.
        wild_rows: the rows of `model.x` whose outputs do not fit in with the others.
    """

    rmse: Number
    q2: Number
    coverage: Number
    doubts: tuple[str, ...]
    wild_rows: tuple[int, ...] = ()

    @property
    def trusted(self) -> bool:
        """Whether there are no doubts."""
        return not self.doubts

    def _sheet(self) -> Sheet:
        figures = {"leave-one-out RMSE": self.rmse, "Q²": self.q2, "coverage": self.coverage}
        return Sheet(rows=[[k, as_text(v, 4)] for k, v in figures.items()], notes=self.doubts)


class TableWarning(JaxuqWarning):
    """Of `TableFaults`, so that a report which lists those need not warn of them too."""


class TableFaults(NamedTuple):
    """What is amiss with the runs themselves, which leaving out one at a time does not show."""

    doubts: tuple[str, ...]
    wild_rows: tuple[int, ...]

    @classmethod
    def of(
        cls,
        mixture: Mixture,
        x: Float[np.ndarray, "n d"],
        names: Sequence[str],
        linked: Sequence[Sequence[int]],
        labels: Labels | None,
    ) -> "TableFaults":
        """`linked` has the groups of columns that were declared correlated."""
        mixture = jax.device_get(mixture)
        posteriors = _best_posteriors(mixture)
        # An output's own runs come before those of `x`, which all the outputs share.
        is_target = posteriors[0].at_target[posteriors[0].runs.is_value][-len(x) :]
        blind_spots = BlindSpots.of_continuous(x[is_target], labels).given(linked)
        doubts = blind_spots.doubts(names)
        is_named = bool(doubts)
        wild: set[int] = set()
        for k, posterior in enumerate(posteriors):
            link, processes = mixture.linked[k]
            which = f"output {k}" if len(posteriors) > 1 else "the output"
            rows = _lone_rows(mixture, processes) if link.is_piecewise else wild_rows(posterior)
            rows = rows - (posterior.runs.is_value.sum() - len(x))
            if len(rows := rows[rows >= 0]):
                wild.update(rows.tolist())
                doubts.append(
                    f"In {list_rows(rows)} {which} is far from what the other runs imply: an "
                    "outlier. Correct or remove it if that run went wrong. If it is right, there "
                    "is a jump or peak nearby, which needs more runs."
                )
            at_target = np.asarray(posterior.at_target)
            spread = np.var(posterior.runs.y[at_target])
            noise = posterior.variance * np.mean(posterior.noise[at_target])
            by_level = (
                {} if is_named or link.is_piecewise else leave_levels_out(posterior, blind_spots)
            )
            degrees = posterior.trend.powers.max(axis=0, initial=0)
            for column, (errors, _) in by_level.items():
                # A polynomial with a term for each level fits whatever they hold.
                is_saturated = degrees[column] >= blind_spots.levels[column] - 1
                if is_saturated or np.mean(errors**2) - noise > (1 - LEAST_Q2) * spread > 0:
                    doubts.append(
                        f"Column {names[column]!r} has too few levels for {which}: the others "
                        "cannot predict one that is left out. Add scattered runs."
                    )
        return cls(tuple(doubts), tuple(sorted(wild)))


class Counts(NamedTuple):
    """For each fidelity level, what there is to check a model by, in the output that has least.

    Attributes:
        points: the runs, less the repeats.
        rows: the same, and their slopes.
        terms: those of the trend, and ρ.
    """

    points: Int[np.ndarray, " levels"]
    rows: Int[np.ndarray, " levels"]
    terms: Int[np.ndarray, " levels"]

    @classmethod
    def of(cls, mixture: Mixture) -> "Counts":
        posteriors = _best_posteriors(jax.device_get(mixture))
        points, rows, terms = np.stack(list(map(cls._of_posterior, posteriors)), axis=1)
        return cls(points.min(axis=0), rows.min(axis=0), terms.max(axis=0))

    @classmethod
    def _of_posterior(cls, posterior: Posterior) -> "Counts":
        levels = posterior.levels.count
        runs = real_rows(posterior.runs)
        by_level = np.asarray(runs.by_level(levels))
        level = by_level.argmax(axis=1)
        is_first = first_at_point(runs.t, level) == np.arange(len(level))
        terms = np.asarray(posterior.trend.terms_per_level(levels)) + (np.arange(levels) > 0)
        is_row = is_first | ~runs.is_value
        return cls(by_level[is_first].sum(axis=0), by_level[is_row].sum(axis=0), terms)

    def doubts(self, dim: int) -> Iterator[str]:
        for level, (points, rows, terms) in enumerate(zip(*self, strict=True)):
            if rows <= max(_LEAST_RUNS_PER_INPUT * dim + 1, terms) or points < _LEAST_RUNS:
                runs = f"{points} runs" + f" of fidelity level {level}" * (len(self.points) > 1)
                yield f"{runs} are too few to check a model of {dim} inputs. Add runs."


def _best_posteriors(mixture: Mixture) -> list[Posterior]:
    """The posterior that stands for each output."""
    return [mixture.take(index).posterior for index in mixture.best_members[mixture.principals]]


def _lone_rows(mixture: Mixture, processes: slice) -> Int[np.ndarray, " wild"]:
    """The runs of pieces that have hardly any others."""
    posteriors = (mixture.take(index).posterior for index in mixture.best_members[processes])
    pieces = (np.flatnonzero(p.runs.real & (p.noise == 0)) for p in posteriors)
    return np.array(sorted(row for rows in pieces if len(rows) <= _MOST_LONE for row in rows), int)


def validate(
    y: Float[np.ndarray, "n *k"],
    mean: Float[np.ndarray, "n *k"],
    variance: Float[np.ndarray, "n *k"],
    noise_std: Number,
    dim: int,
    table: TableFaults,
    is_calibrated: bool,
    counts: Counts | None = None,
) -> Validation:
    """The figures and the doubts, from the runs `y` and their leave-one-out predictions."""
    count = len(y)
    square_error = np.mean((y - mean) ** 2, axis=0)
    spread = np.var(y, axis=0)
    spread = np.where(np.ptp(y, axis=0) > 0, spread, np.nan)
    allowed = np.fmax(1.96**2 * variance, _ROUND_OFF**2 * spread)
    covered = np.sum((y - mean) ** 2 <= allowed, axis=0)
    # No model can predict the noise, so it is not held against this one.
    missed = (square_error - np.square(noise_std)) / spread
    counts = counts or Counts(*np.array([[count], [count], [0]]))
    doubts = [*table.doubts, *counts.doubts(dim)]
    # Repeats miss together, so they make one trial.
    trials = min(int(counts.points.sum()), count)
    for k, (share, inside) in enumerate(
        zip(np.atleast_1d(missed), np.atleast_1d(covered), strict=True)
    ):
        which = f"output {k}" if y.ndim > 1 else "the output"
        if np.isnan(share):
            doubts.append(f"In these runs {which} never varies, so there is nothing to check.")
        elif share > 1 - LEAST_Q2:
            remedy = "Add runs, or pass noise='fit' if the simulator is noisy."
            if table.wild_rows:
                remedy = "Check the rows named above first."
            elif np.any(noise_std):
                remedy = "Add runs."
            doubts.append(f"The model misses {share:.0%} of the variation of {which}. {remedy}")
        if bdtr(round(inside * trials / count), trials, 0.95) < _FALSE_ALARM:
            doubts.append(
                f"The 95 % intervals of {which} hold only {inside} of {count} runs, so they are "
                f"too narrow. {'Add runs.' if is_calibrated else _CALIBRATE}"
            )
    q2 = 1 - square_error / spread
    return Validation(np.sqrt(square_error), q2, covered / count, tuple(doubts), table.wild_rows)
