"""A study that says "converged" is right, or says what it has not ruled out. Default settings."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import plane, wave, wave_moments
from scipy import stats

import jaxuq as uq

extended = pytest.mark.extended
slow = pytest.mark.exhaustive
TAIL = stats.norm.sf(3)


def standard(dim):
    return uq.Inputs({f"x{k}": uq.normal(0, 1) for k in range(dim)})


def failure(g, inputs, **options):
    return uq.run(uq.goals.FailureProbability(), g, inputs, progress=False, **options)


def assert_honest(result, truth):
    """A study that never stops, or has an interval of any width, could not be wrong."""
    found = result.probability
    rtol = result.goal.rtol
    assert result.converged
    assert found.low <= truth <= found.high
    assert found.low <= found.value <= found.high
    assert found.high - found.low <= 2 * rtol * found.value
    assert found.value == pytest.approx(truth, rel=rtol)


@pytest.mark.parametrize(
    ("value", "low", "high", "converged"),
    [
        pytest.param(1.0, 0.0, 700.0, True, id="uselessly wide"),
        pytest.param(1.0, 0.9, 1.1, True, id="twice as wide as promised"),
        pytest.param(1.04, 0.99, 1.01, True, id="an error of four times the interval"),
        pytest.param(1.08, 0.99, 1.09, True, id="an error past the tolerance"),
        pytest.param(1.02, 1.01, 1.03, True, id="beside the truth"),
        pytest.param(300.0, 0.0, 700.0, False, id="anything, if it has not converged"),
        pytest.param(1.0, 0.99, 1.01, False, id="right, but never stops"),
    ],
)
def test_assert_honest_can_fail(value, low, high, converged):
    def result(ratios, converged):
        found = uq.Estimate(*TAIL * np.array(ratios))
        goal = uq.goals.FailureProbability()
        return SimpleNamespace(probability=found, converged=converged, goal=goal)

    assert_honest(result([1.01, 0.98, 1.04], True), TAIL)
    with pytest.raises(AssertionError):
        assert_honest(result([value, low, high], converged), TAIL)


@extended
def test_a_steep_second_mode_surprises_the_model():
    result = failure(lambda x: min(3 - x[0], 4 * (3 - x[1])), standard(3), seed=1, budget=60)
    assert_honest(result, 1 - (1 - TAIL) ** 2)


@slow
@pytest.mark.parametrize("seed", [2, 3])
def test_a_second_mode_in_six_inputs(seed):
    def g(x):
        return min(3 - (x[0] + x[1]) / 2**0.5, 5 * (3 - (x[2] - x[3]) / 2**0.5))

    assert_honest(failure(g, standard(6), seed=seed), 1 - (1 - TAIL) ** 2)


@slow
@pytest.mark.parametrize("seed", [1, 2])
def test_a_second_mode_in_other_units(seed):
    inputs = uq.Inputs({"R": uq.normal(300, 20), "S": uq.normal(200, 20), "D": uq.normal(10, 1)})
    result = failure(lambda x: min(x[0] - x[1], 20 * (13 - x[2])), inputs, seed=seed)
    assert_honest(result, 1 - stats.norm.cdf(100 / 800**0.5) * (1 - TAIL))


@slow
def test_random_systems_of_planes():
    held = 0
    for seed in range(15):
        rng = np.random.default_rng(seed)
        normals = rng.normal(size=(rng.integers(2, 4), rng.integers(3, 6)))
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        distances = rng.uniform(2.5, 3.5, len(normals))
        units = 10 ** rng.uniform(0, 1, len(normals))
        safe = stats.multivariate_normal(cov=normals @ normals.T, seed=0, abseps=1e-7)
        truth = 1 - safe.cdf(distances)
        result = failure(
            lambda x, planes=(units, distances, normals): min(
                planes[0] * (planes[1] - planes[2] @ x)
            ),
            standard(normals.shape[1]),
            budget=120,
        )
        assert not result.converged or result.probability.value == pytest.approx(truth, rel=0.1)
        held += result.probability.low <= truth <= result.probability.high
    assert held >= 14


@extended
@pytest.mark.parametrize("seed", range(3))
def test_a_plane_converges_only_when_no_other_could_hide(seed):
    """Judged by the runs alone: nearly every plane as likely as the known one has met a run."""
    result = failure(lambda x: 3 - x.sum() / 3**0.5, standard(3), seed=seed)
    normals = np.random.default_rng(0).normal(size=(5000, 3))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    is_hidden = ((result.x @ normals.T).max(axis=0) < 3) & (normals.sum(axis=1) < 0.9 * 3**0.5)
    assert (result.converged, result.surprises) == (True, 0)
    assert result.calls < 30
    assert is_hidden.mean() < 0.01
    assert result.unseen_probability < 0.2 * TAIL
    assert "another failure mode" in str(result)


@extended
def test_a_shallow_mode_of_a_parallel_system():
    result = failure(lambda x: max(2 - x[0], 0.01 * (-0.5 - x[1])), standard(3), budget=60)
    assert_honest(result, stats.norm.sf(2) * stats.norm.cdf(0.5))


@extended
def test_a_crash_far_out_does_not_spoil_a_study():
    def g(x):
        return np.nan if np.linalg.norm(x) > 6 else 3 - x[0]

    with pytest.warns(uq.JaxuqWarning, match="runs failed"):
        result = failure(g, standard(3))
    assert_honest(result, TAIL)


@extended
def test_a_crash_that_could_be_a_mode_is_in_the_interval():
    with pytest.warns(uq.JaxuqWarning, match="runs failed"):
        result = failure(lambda x: np.nan if x[1] > 3 else 3 - x[0], standard(3), budget=40)
    assert not result.converged
    assert result.probability.high > 1.5 * TAIL


@extended
def test_challenges_keep_a_positive_input_positive():
    inputs = uq.Inputs({"a": uq.normal(0, 1), "b": uq.normal(0, 1), "depth": uq.normal(1, 0.22)})
    result = failure(lambda x: 4 - x[0], inputs)
    remote = np.linalg.norm(inputs.to_normal(result.x), axis=1) > 6.5
    assert remote.any()
    assert result.x[remote, 2].min() > 0


def test_crashes_count_when_no_run_fails():
    with pytest.warns(uq.JaxuqWarning, match="runs failed"):
        result = failure(lambda x: np.nan if x[0] > 0.5 else 10 + x**2, standard(1), budget=40)
    assert result.probability.high >= stats.norm.sf(0.5)
    assert not result.converged


@extended
@pytest.mark.parametrize("seed", [0, 1, 2, 3, 14, 28])  # Seeds 2, 14 and 28 meet the jump.
def test_a_rare_jump_is_in_the_interval_or_in_what_is_not_ruled_out(seed):
    def f(x):
        return 200.0 if abs(x[0] - 1) < 0.09 and 0.3 < x[1] < 0.72 else 20 + x[0] + x[1]

    result = uq.run(uq.goals.Moments(), f, plane(), budget=40, seed=seed, progress=False)
    share = (2 * stats.norm.cdf(0.18) - 1) * 0.14
    if result.y.max() < 200:
        assert result.unseen_probability > share
        assert "an unseen jump" in str(result)
    else:
        assert not result.converged
        assert result.variance.low < share * (1 - share) * 178.5**2 < result.variance.high


@extended
@pytest.mark.parametrize("seed", range(3))
def test_a_solver_that_diverges_at_an_extreme_is_found(seed):
    def f(x):
        return 200.0 if x[0] > 2.03 else 20 + x[0] + x[1]

    result = uq.run(uq.goals.Moments(), f, plane(), budget=40, seed=seed, progress=False)
    assert result.y.max() == 200
    share, below = stats.norm.sf(2.06), stats.truncnorm(-np.inf, 2.06, 1, 0.5)
    step = 200 - (20.5 + below.mean())
    variance = (1 - share) * (below.var() + 0.75 + share * step**2)
    assert result.variance.low < variance < result.variance.high
    assert result.mean.low < 200 - (1 - share) * step < result.mean.high


def until_challenged(study):
    """Tells the truth until the next point is a challenge, and returns that."""
    while True:
        x = study.ask().x
        if study.run_count > 8 and "before the answer was challenged" in study.result().reason:
            return x
        study.tell(x, wave(x))


def test_a_surprise_withdraws_the_stop_and_widens_the_answer():
    study = uq.Study(uq.goals.Moments(), plane(), budget=60)
    x = until_challenged(study)
    before = study.result()
    study.tell(x, wave(x) + 1)
    after = study.result()
    assert (study.done, after.surprises) == (False, 1)
    assert after.variance.error > 2 * before.variance.error
    assert "failed 1 of its challenges" in str(after)


def test_a_budget_that_ends_before_the_challenge_is_no_convergence():
    whole = uq.run(uq.goals.Moments(), wave, plane(), budget=60, progress=False)
    short = uq.run(uq.goals.Moments(), wave, plane(), budget=whole.calls - 1, progress=False)
    assert (whole.converged, short.converged) == (True, False)
    assert "before the answer was challenged" in short.reason


def test_min_runs_buys_assurance():
    usual = uq.run(uq.goals.Moments(), wave, plane(), budget=80, progress=False)
    careful = uq.run(uq.goals.Moments(), wave, plane(), budget=80, progress=False, min_runs=45)
    assert (careful.converged, careful.calls) == (True, 45)
    assert 1 - 0.05 ** (1 / 45) <= careful.unseen_probability < 0.8 * usual.unseen_probability
    assert careful.variance.low < wave_moments()[1] < careful.variance.high
    with pytest.raises(ValueError, match="min_runs"):
        uq.Study(uq.goals.Moments(), plane(), budget=40, min_runs=41)


def test_a_published_rule_keeps_its_own_stop():
    goal = uq.goals.Moments(method="akem")
    result = uq.run(goal, wave, plane(), budget=40, progress=False)
    assert result.converged
    assert not any(goal.stop(result.history[:end]) for end in range(1, len(result.history)))


@slow
@pytest.mark.parametrize("seed", range(3))
def test_the_interval_of_the_variance_holds_at_a_jump(seed):
    def f(x):
        return np.exp(5 * x.sum()) * (x.max() < 0.5)

    inputs = uq.Inputs({"a": uq.uniform(0, 1), "b": uq.uniform(0, 1)})
    result = uq.run(uq.goals.Moments(), f, inputs, budget=120, seed=seed, progress=False)
    mean = (np.expm1(2.5) / 5) ** 2
    assert result.mean.low < mean < result.mean.high
    assert result.variance.low < (np.expm1(5) / 10) ** 2 - mean**2 < result.variance.high


@extended
def test_the_interval_of_the_variance_holds_at_a_peak():
    def f(x):
        return np.prod(1 / (1 + 25 * (np.asarray(x) - 0.5) ** 2), axis=-1)

    inputs = uq.Inputs({name: uq.uniform(0, 1) for name in "abcd"})
    mean = (0.4 * np.arctan(2.5)) ** 4
    variance = (0.2 * np.arctan(2.5) + 0.5 / 7.25) ** 4 - mean**2
    held = 0
    for seed in range(10):
        x = inputs.design(60, seed)
        model = uq.fit(x, f(x), inputs=inputs, method="ensemble", capacity=104)
        with warnings.catch_warnings(action="ignore", category=uq.JaxuqWarning):
            found = uq.moment_intervals(model, inputs).variance
        held += found.low < variance < found.high
    assert held >= 9


@slow
def test_a_worst_case_that_the_model_has_misplaced_is_found():
    problem = uq.problems.robustness_math(2)
    goal = uq.goals.QualityLoss(**problem.settings)
    result = uq.run(goal, problem.function, problem.inputs, budget=60, seed=7, progress=False)
    assert result.converged
    assert result.loss.low <= problem.reference["loss"] <= result.loss.high


@extended
def test_a_surprised_failure_study_has_the_unseen_mode_in_its_interval():
    """Its first challenge is told a failure, and then its runs end."""
    study = uq.Study(uq.goals.FailureProbability(), standard(2), fit_method="single")
    while True:
        x = study.ask().x
        if study.run_count > 12 and "challenged" in study.result().reason:
            break
        study.tell(x, 3 - x[:, 0])
    assert study.result().probability.high == study.history[-1].probability.high
    study.tell(x, [-1.0])
    result = study.result()
    assert (result.surprises, result.converged) == (1, False)
    assert result.unseen_probability > 0
    high = result.history[-1].probability.high + result.unseen_probability
    assert result.probability.high == pytest.approx(high)
    assert result.reliability_index.low == pytest.approx(stats.norm.isf(high))


def test_a_failure_that_surrounds_the_runs_is_challenged_too():
    """Two bands of failure leave no direction open to a hidden mode, and a valley between them."""

    def margin(x):
        t = np.abs(x[:, 0] - x[:, 1])
        return np.minimum(0.2 + 0.6 * t**4 - t / 2**0.5, 5 / 2**0.5 - 2.2 - t)

    inputs = uq.Inputs({"a": uq.uniform(-1, 1), "b": uq.uniform(-1, 1)})
    study = uq.Study(uq.goals.FailureProbability(), inputs, budget=24)
    while not study.done:
        x = study.ask().x
        study.tell(x, margin(x))
    assert not study.result().converged or abs(study.result().probability.value - 0.56) < 0.05
