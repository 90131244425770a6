"""Intervals hold where the runs chose a form, and neither a widening nor a rule moves a value."""

import itertools

import numpy as np
import pytest
from scipy import special

import jaxuq as uq


def cube(dim, low=-1.0):
    return uq.Inputs({f"x{k}": uq.uniform(low, 1.0) for k in range(dim)})


def band_of(function, count, dim, seed):
    """The model's form, and the share of new points that its 95 % band holds."""
    x, new = np.split(np.random.default_rng(seed).uniform(-1, 1, (count + 2000, dim)), [count])
    model = uq.fit(x, function(x), inputs=cube(dim), method="auto")
    prediction = model.predict(new)
    reach = model.coverage_factor * prediction.std
    return model.forms[0], np.mean(np.abs(prediction.mean - function(new)) < reach)


@pytest.mark.extended
def test_a_direction_that_only_fits_the_runs_does_not_narrow_the_band():
    def function(x):
        return np.exp(x.sum(axis=1) / 4) + x[:, 0] * x[:, 1] / 2

    held = [band_of(function, 30, 18, seed)[1] for seed in range(16)]
    assert np.median(held) >= 0.9
    assert min(held) >= 0.7


@pytest.mark.extended
def test_a_true_direction_is_still_found():
    form, held = band_of(lambda x: np.tanh(x @ np.cos(np.arange(15)) / 2), 60, 15, 0)
    assert form == "1 direction"
    assert held >= 0.9


def shell(x):
    radius = np.linalg.norm(x, axis=-1)
    return 2 * np.tanh(8 * (radius - 1.85)) + radius


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(3))
def test_the_moments_of_a_shell_are_in_their_intervals(seed):
    inputs = cube(10, low=0.0)
    truth = shell(np.asarray(inputs.design(2**17, method="sobol")))
    goal = uq.goals.Moments(rtol=0.05)
    result = uq.run(goal, shell, inputs, budget=120, seed=seed, progress=False)
    assert result.mean.low < truth.mean() < result.mean.high
    assert result.variance.low < truth.var() < result.variance.high


def test_a_poor_models_moments_are_as_unsure_as_monte_carlo_on_what_it_misses():
    inputs = cube(10, low=0.0)
    x = np.asarray(inputs.design(60))
    model = uq.fit(x, shell(x), inputs=inputs, method="auto", transform=None)
    std = model.predict(inputs.sample(4000)).std
    error = model.coverage_factor * np.sqrt(np.mean(std**2) / len(x))
    assert uq.moment_intervals(model, inputs).mean.error == pytest.approx(error, rel=0.03)


def test_a_poor_models_runs_do_not_shun_the_middle_of_the_outputs():
    inputs = cube(10, low=0.0)
    x = np.asarray(inputs.design(60))
    model = uq.fit(x, shell(x), inputs=inputs)
    goal = uq.goals.Moments()
    rng = np.random.default_rng(0)
    context = goal.prepare(inputs, rng)
    for _ in range(10):
        points, gain = goal.candidates(model, context, rng)
        model = model.believe(points[[np.argmax(gain)]])
    # The variance alone would put them about two standard deviations out.
    assert np.std(model.x[60:].sum(axis=1)) < 1.3 * np.std(x.sum(axis=1))


@pytest.mark.parametrize("method", ["auto", "ensemble"])
@pytest.mark.parametrize("levels", [2, 3, 5])
def test_doubt_about_what_a_factorial_hides_does_not_move_the_variance(levels, method):
    x = np.array(list(itertools.product(np.linspace(-1, 1, levels), repeat=2)))
    model = uq.fit(x, x @ [1, 2], inputs=cube(2), method=method)
    with pytest.warns(uq.JaxuqWarning, match="levels"):
        variance = uq.moment_intervals(model, cube(2)).variance
    # Four runs do not determine a plane, so their best fit bends a little.
    assert variance.value == pytest.approx(5 / 3, rel=0.02 if levels == 2 else 1e-6)
    assert variance.high > 1.1 * variance.value


def bell(x):
    return np.exp(-np.sum((5 * (x - 0.5)) ** 2, axis=-1))


def bell_moments(dim):
    mean, square = (
        (np.sqrt(np.pi) * special.erf(rate / 2) / rate) ** dim for rate in (5, 5 * np.sqrt(2))
    )
    return mean, square - mean**2


def test_the_rule_refines_itself_until_a_narrow_peak_is_known():
    inputs = cube(5, low=0.0)
    x = np.asarray(inputs.design(40))
    model = uq.fit(x, bell(x), inputs=inputs, method="auto", transform="log")
    found = uq.moment_intervals(model, inputs)
    for estimate, truth in zip((found.mean, found.variance), bell_moments(5), strict=True):
        assert estimate.value == pytest.approx(truth, rel=1e-3)
        assert estimate.error < 2e-3 * truth


@pytest.mark.extended
def test_a_study_of_a_quadratic_logarithm_stops_soon_after_it_is_determined():
    result = uq.run(uq.goals.Moments(), bell, cube(5, low=0.0), budget=120, progress=False)
    assert result.converged
    assert result.calls <= 40
    assert [result.mean.value, result.variance.value] == pytest.approx(bell_moments(5), rel=0.01)
