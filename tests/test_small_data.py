"""Few distinct runs prove little, and what a user gave comes back as it was given."""

import jax
import numpy as np
import pytest

import jaxuq as uq

SQUARE = uq.Inputs({"a": uq.uniform(0, 1), "b": uq.uniform(0, 1)})


def doubted(model, words):
    with pytest.warns(uq.JaxuqWarning, match=words):
        return model.validate()


@pytest.mark.parametrize("method", ["single", pytest.param("auto", marks=pytest.mark.extended)])
def test_repeats_do_not_vouch_for_each_other(method):
    inputs = uq.Inputs({name: uq.uniform(0, 1) for name in "abcd"})
    shares = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        x = np.repeat(rng.random((25, 4)), 3, axis=0)
        y = np.repeat(rng.normal(size=25), 3) + rng.normal(0, 0.1, 75)
        report = doubted(uq.fit(x, y, inputs=inputs, noise="fit", method=method), "misses")
        shares.append(report.q2)
    # The length scales have seen every run, which flatters Q² a little.
    assert np.median(shares) < 0.3
    assert max(shares) < 0.7


@pytest.mark.parametrize("has_slopes", [False, True])
def test_leaving_a_run_out_equals_refitting_without_its_repeats(has_slopes):
    rng = np.random.default_rng(0)
    point = rng.permutation(np.repeat(np.arange(6), [1, 2, 3, 1, 2, 1]))
    x = rng.random((6, 2))[point]
    noise = rng.uniform(0.05, 0.2, 10)
    y = np.sin(3 * x[:, 0]) + x[:, 1] + noise * rng.normal(size=10)
    slopes = np.column_stack([3 * np.cos(3 * x[:, 0]), np.ones(10)])

    def fit(rows):
        options = {"gradients": slopes[rows], "gradient_noise": 0.3} if has_slopes else {}
        return uq.fit(
            x[rows], y[rows], noise=noise[rows], length_scale=0.5, process_std=1.0, **options
        )

    closed = fit(point >= 0).leave_one_out()
    for row in range(10):
        refitted = jax.device_get(fit(point != point[row]).predict(x[row]))
        assert closed.mean[row] == pytest.approx(refitted.mean[0], rel=1e-6)
        variance = refitted.variance[0] + noise[row] ** 2
        assert closed.variance[row] == pytest.approx(variance, rel=1e-6)


def cheap(x):
    return np.sin(3 * x[:, 0]) + x[:, 1]


def costly(x):
    return 1.1 * cheap(x) + 0.3 * np.cos(4 * x[:, 1])


@pytest.mark.parametrize(
    ("count", "options"),
    [
        (2, {}),
        pytest.param(2, {"method": "auto"}, marks=pytest.mark.extended),
        pytest.param(2, {"method": "ensemble"}, marks=pytest.mark.exhaustive),
        pytest.param(4, {"trend": "linear"}, marks=pytest.mark.exhaustive),
    ],
)
def test_a_level_that_is_fitted_exactly_proves_nothing(count, options):
    truth = 1.1 * ((1 - np.cos(3)) / 3 + 0.5) + 0.3 * np.sin(4) / 4
    for seed in range(10):
        low, high = (
            np.asarray(SQUARE.design(40, seed)),
            np.asarray(SQUARE.design(count, 100 + seed)),
        )
        model = uq.fit(
            np.vstack([low, high]),
            np.append(cheap(low), costly(high)),
            inputs=SQUARE,
            fidelity=np.arange(40 + count) >= 40,
            **options,
        )
        mean = uq.moment_intervals(model, SQUARE).mean
        assert mean.low < truth < mean.high
        assert mean.error < 5
        assert not doubted(model, f"{count} runs of fidelity level 1 are too few").trusted


@pytest.mark.parametrize(
    "options",
    [
        {"trend": "sparse"},
        {"transform": "log"},
        pytest.param({"method": "ensemble"}, marks=pytest.mark.extended),
        pytest.param({"method": "ensemble", "transform": None}, marks=pytest.mark.extended),
        pytest.param({"method": "auto"}, marks=pytest.mark.extended),
    ],
)
def test_a_given_noise_comes_back_as_given(options):
    x = np.asarray(SQUARE.design(20))
    y = np.exp(4 * x[:, 0] + x[:, 1]) + np.random.default_rng(0).normal(0, 0.1, 20)
    assert uq.fit(x, y, inputs=SQUARE, noise=0.1, **options).noise_std == pytest.approx(0.1)


def test_one_fidelity_level_is_as_none():
    x = np.asarray(SQUARE.design(20))
    y = np.exp(6 * x[:, 0] + 3 * x[:, 1])
    plain = uq.fit(x, y, inputs=SQUARE, method="auto")
    assert plain.forms == ("log",)
    zeros = uq.fit(x, y, inputs=SQUARE, method="auto", fidelity=np.zeros(20))
    jax.tree.map(np.testing.assert_array_equal, zeros, plain)
