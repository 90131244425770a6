"""Places the runs that a study needs, keeping away from where runs have failed.

The points of a batch are chosen one by one. The model takes its own prediction for the output of
each pending point, which is the Kriging believer of Ginsbourger, Le Riche and Carraro (2010).
"""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from jaxuq.challenges.challenger import crash_discount, predicted
from jaxuq.distributions.columns import to_scores
from jaxuq.inputs.levels import snapped
from jaxuq.model.field import processes_of
from jaxuq.model.mixture import relative_gain_by_level
from jaxuq.numerics.threads import lapack_threads_for
from jaxuq.study.assess import Assessment, assess, need_without_challenge
from jaxuq.study.crashes import crash_chance
from jaxuq.study.record import Ask, Record
from jaxuq.study.settings import Settings, sobol_sample

Point = Float[np.ndarray, " d"]
# The candidates for the farthest point. More find slightly wider gaps, in proportionate time.
_EXPLORED_POINTS = 1024


def next_points(assessment: Assessment[Any], count: int) -> list[Ask]:
    """The next `count` runs of the record that was assessed, or as many as it has room for."""
    answers = assessment.answers
    settings = answers.settings
    record = assessment.record
    need = assessment.need
    believer = None
    asks: list[Ask] = []
    while need.kind != "nothing":
        _, level, point, challenge = need
        if need.kind == "learning":
            if believer is None:
                believer = answers.for_acquisition(record)
                believer = believer.believe(record.pending.x, record.pending.fidelity)
            with lapack_threads_for(len(record.x)):
                point, level = _best_run(believer, record, settings)
        elif point is None:
            point = _farthest_point(record, level, settings)
        point = _runnable(point, level, record, settings)
        if challenge is not None and not np.array_equal(point, challenge.x):
            challenge = predicted(answers.model(record), point, challenge.is_remote)
        asks.append(Ask(point, level, challenge))
        record = record.asked(*asks[-1])
        if len(asks) == count or not settings.can_ask(record):
            break
        if believer is not None:
            believer = believer.believe(point[None], level)
        # A batch's challenges come first, so only a challenge can be followed by another.
        if challenge is None:
            need = need_without_challenge(record, settings)
        else:
            need = assess(record, answers).need
    return asks


def _best_run(model: Any, record: Record, settings: Settings[Any]) -> tuple[Point, int]:
    """The point and level of most gain per cost. A level over the budget has infinite cost."""
    call_costs = settings.call_costs(record)
    x, gain = settings.goal.candidates(model, settings.context, _generator(record, settings))
    x = snapped(x, settings.inputs.distributions)
    if gain.ndim == 1 and len(call_costs) > 1:
        gain = gain * np.asarray(relative_gain_by_level(processes_of(model).mixture, x))
    gain = np.nan_to_num(gain) / call_costs[:, None]
    for level, row in enumerate(gain):
        # Past a failure the model stays uncertain, so the gain alone would lead back there.
        row *= crash_discount(crash_chance(settings.inputs, record, level, x))
        taken = record.tried(level)[0 if settings.is_exact else np.sum(record.level == level) :]
        row[(cdist(x, taken, "chebyshev") == 0).any(axis=1)] = 0
    level, best = divmod(int(gain.argmax()), len(x))
    if gain.max() > 0:
        return x[best], level
    level = int(np.flatnonzero(np.isfinite(call_costs))[-1])
    return _farthest_point(record, level, settings), level


def _farthest_point(record: Record, level: int, settings: Settings[Any]) -> Point:
    """Explore: the point farthest from all that were tried, in probability."""
    inputs = settings.inputs
    candidates = sobol_sample(inputs, _EXPLORED_POINTS, _generator(record, settings))
    tried = record.tried(level)
    if len(tried) == 0:
        return candidates[0]
    in_cube = (ndtr(to_scores(inputs.distributions, x)) for x in (candidates, tried))
    gaps = cdist(*in_cube).min(axis=1)
    # Just over 1, so that distance still decides where every run is sure to fail.
    return candidates[np.argmax(gaps * (1.001 - crash_chance(inputs, record, level, candidates)))]


def _runnable(point: Point, level: int, record: Record, settings: Settings[Any]) -> Point:
    """The point with valid discrete values, not run before, and as the solver will be sent it."""
    point = snapped(point, settings.inputs.distributions)
    if settings.combinations is not None:
        tried = record.tried(level)
        if (tried == point).all(axis=1).any():
            point = settings.combinations.likeliest_untried(tried)
    return settings.rounding(point, level)


def _generator(record: Record, settings: Settings[Any]) -> np.random.Generator:
    """The random numbers of the record's next point, the same in whichever process asks for it."""
    return np.random.default_rng([settings.seed, 1 + record.asks, record.finished])
