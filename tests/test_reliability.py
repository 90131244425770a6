import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxuq as uq
from jaxuq import reliability


def standard(dim):
    return uq.Inputs({f"x{k}": uq.normal(0, 1) for k in range(dim)})


def counted(g):
    def wrapped(x):
        wrapped.calls += 1
        return g(x)

    wrapped.calls = 0
    return wrapped


@pytest.mark.parametrize("kind", ["black_box", "vectorised", "jax"])
def test_form_is_exact_for_correlated_lognormals(kind):
    laws = {
        "R": uq.lognormal(log_mean=2.0, log_std=0.1),
        "S": uq.lognormal(log_mean=1.0, log_std=0.3),
    }
    inputs = uq.Inputs(laws, copula_correlation={("R", "S"): 0.4})
    g = counted(lambda x: x[..., 0] - x[..., 1])
    found, variance = reliability.form(g, inputs, kind=kind), 0.1**2 + 0.3**2 - 0.8 * 0.1 * 0.3
    assert found.converged
    assert found.reliability_index == pytest.approx(variance**-0.5, rel=1e-5)
    np.testing.assert_allclose(found.design_point, np.exp(2 + 0.002 / variance), rtol=1e-3)
    assert found.importance == pytest.approx({"R": 0.1, "S": 0.9}, abs=1e-3)
    assert kind != "black_box" or found.calls == g.calls


@pytest.mark.parametrize(("kind", "sign"), [("black_box", 1), ("black_box", -1), ("jax", 1)])
def test_sorm_finds_the_curvatures_of_a_paraboloid(kind, sign):
    def g(x):
        return sign * (4 - x[0] + 0.05 * (x[1] + x[2]) ** 2 - 0.01 * (x[1] - x[2]) ** 2)

    found = reliability.sorm(g, standard(3), kind=kind)
    z, w = np.polynomial.hermite_e.hermegauss(60)
    truth = w @ stats.norm.sf(4 + 0.1 * z[:, None] ** 2 - 0.02 * z**2) @ w / w.sum() ** 2
    np.testing.assert_allclose(sorted(sign * found.curvatures), [-0.04, 0.2], atol=1e-4)
    assert min(found.probability, 1 - found.probability) == pytest.approx(truth, rel=0.005)
    assert (found.probability > 0.5) == (sign < 0)


def test_form_on_hard_limit_states():
    assert reliability.form(lambda x: 6 - x, standard(1)).probability == pytest.approx(
        9.87e-10, rel=1e-3
    )
    assert reliability.form(lambda x: x - 5000, standard(1)).probability == 1
    for g in (lambda x: 1 + x**2, lambda x: np.sign(2 - x), lambda x: x * np.nan):
        with pytest.warns(uq.JaxuqWarning, match="no probability"):
            found = reliability.sorm(g, standard(1))
        assert not found.converged
        assert np.isnan(found.probability)


def test_monte_carlo_counts_crashes_into_its_interval():
    found = reliability.monte_carlo(lambda x: 2 - x, standard(1), kind="vectorised")
    assert found.probability.low < 0.02275 < found.probability.high < 0.025
    found = reliability.monte_carlo(
        lambda x: np.where(x > 2, np.nan, 2 - x), standard(1), kind="vectorised"
    )
    assert (found.probability.value, found.converged) == (0, False)
    assert found.probability.high == pytest.approx(0.023, abs=0.002)


def test_subset_simulation_covers_a_rare_event_in_many_inputs():
    inputs, truth = standard(20), stats.norm.sf(5)
    found = [
        reliability.subset_simulation(
            lambda x: 5 - x.sum(1) / 20**0.5, inputs, kind="vectorised", seed=s
        ).probability
        for s in range(20)
    ]
    assert sum(p.low < truth < p.high for p in found) >= 18
    assert np.mean([p.value for p in found]) == pytest.approx(truth, rel=0.15)
    never = reliability.subset_simulation(lambda x: 1 + x**2, standard(1), kind="vectorised")
    assert (never.probability.value, never.converged) == (0, False)
    assert "upper bound" in never.reason


@pytest.mark.parametrize("level", [0.0, 2.0, 7.0])
def test_the_tail_of_an_equicorrelated_vector_matches_quadrature(level):
    def given(z):
        return stats.norm.pdf(z) * -np.expm1(40 * stats.norm.logcdf((level - 0.8 * z) / 0.6))

    truth = integrate.quad(given, -9, 14, epsabs=0, points=[0, 5])[0]
    found = reliability.normal_tail(
        np.full(40, 3 * level), 9 * (0.64 + 0.36 * np.eye(40)), method="saddlepoint"
    )
    assert found.method == "sampling"
    assert found.probability.value == pytest.approx(truth, rel=0.005)


@pytest.mark.parametrize("method", ["sampling", "saddlepoint"])
def test_the_tail_of_a_singular_process_down_to_1e_14(method):
    t = np.linspace(0, 2 * np.pi, 500)
    found = reliability.normal_tail(np.full(500, 8), np.cos(t - t[:, None]), method=method)
    assert (found.method, found.modes) == (method, 2)
    assert found.probability.value == pytest.approx(1.265881e-14, rel=0.005)
    assert found.probability.error < 0.01 * found.probability.value


def test_tails_with_certain_components_and_at_the_saddlepoints_zero():
    assert reliability.normal_tail([1, 2], [[0, 0], [0, 1]]).probability.value == pytest.approx(
        stats.norm.sf(2)
    )
    assert reliability.normal_tail([0, 2], [[0, 0], [0, 1]]).probability.value == 1
    assert reliability.normal_tail(0, 1, method="saddlepoint").probability.value == pytest.approx(
        0.5
    )
    with pytest.raises(ValueError, match="semi-definite"):
        reliability.normal_tail([1, 1], [[1, 2], [2, 1]])


def test_the_whole_curve_of_a_rotating_load_is_right():
    inputs = uq.Inputs({"a": uq.normal(0, 1), "b": uq.normal(0, 1), "t": uq.grid(0, 2, 200)})
    found = reliability.time_dependent(
        lambda x: 3 - x[0] * jnp.cos(x[2]) - x[1] * jnp.sin(x[2]), inputs, kind="jax"
    )
    np.testing.assert_allclose(found.reliability_index, 3, rtol=1e-6)
    np.testing.assert_allclose(
        found.curve.value, stats.norm.sf(3) + found.times * np.exp(-4.5) / (2 * np.pi), 0.02
    )


def test_a_field_over_time_and_space_matches_sampled_paths():
    load = uq.gaussian_process(
        ("t", "s"), mean=lambda t, s: t, std=lambda t, s: 1 + s, correlation_length=[0.5, 1]
    )
    inputs = uq.Inputs(
        {"t": uq.grid(0, 1, 8), "R": uq.normal(4, 0.5), "S": load, "s": uq.grid(0, 1, 5)}
    )
    found = reliability.time_dependent(lambda x: x[1] - x[2], inputs, time="t")
    paths = uq.sample_paths(inputs, 50_000)
    failed = np.logical_or.accumulate((paths[..., 1] <= paths[..., 2]).any(axis=2), axis=1)
    np.testing.assert_allclose(found.curve.value, failed.mean(axis=0), atol=0.004)
    with pytest.raises(ValueError, match="time='t'"):
        reliability.time_dependent(lambda x: 1.0, inputs)


@pytest.mark.parametrize(
    ("problem", "key"),
    [
        ("nonstationary_process", "probability"),
        ("slider_crank", "probability"),
        ("dome_truss_reliability", "linearised"),
    ],
)
@pytest.mark.extended
def test_published_problems_over_time(problem, key):
    problem = getattr(uq.problems, problem)()
    found = reliability.time_dependent(problem.function, problem.inputs, kind="vectorised")
    assert found.converged
    assert found.probability.value == pytest.approx(problem.reference[key], rel=0.01)


@pytest.mark.parametrize("name", ["space_time_math", "space_time_slider"])
def test_published_problems_over_time_and_space(name):
    problem = getattr(uq.problems, name)()
    found = reliability.time_and_space(g := counted(problem.function), problem.inputs)
    curve = np.interp(problem.reference["times"], found.times, found.curve.value)
    np.testing.assert_allclose(curve, problem.reference["curve"], rtol=0.011)
    assert found.calls == g.calls <= 214


def test_the_worst_place_may_lie_inside_its_interval():
    inputs = uq.Inputs({"x": uq.normal(0, 1), "s": uq.interval(-2, 5), "t": uq.grid(0, 1, 5)})
    found = reliability.time_dependent(lambda x: 3 - x[0] + (x[1] - x[2]) ** 2, inputs)
    np.testing.assert_allclose(found.reliability_index, 3, atol=2e-3)


def test_a_separable_field_has_the_modes_of_its_dense_correlation():
    def field(**how):
        axes = {name: uq.grid(0, 1, n) for name, n in zip("xyzt", (3, 4, 2, 5), strict=True)}
        return uq.Inputs({"E": uq.gaussian_process(tuple("xyzt"), std=2, **how), **axes})["E"]

    lengths = np.array([0.5, 1, 2, 0.7])
    dense = field(correlation=lambda p, q: np.exp(-np.sum(((p - q) / lengths) ** 2, -1)), share=0.9)
    separable = field(correlation_length=lengths, terms=dense.modes.shape[-1])
    covariances = [np.inner(f.modes, f.modes) for f in (dense, separable)]
    np.testing.assert_allclose(*covariances, atol=1e-10)
    assert 0.9 < dense.share == pytest.approx(np.mean(np.sum(dense.modes**2, -1)) / 4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"over": "x"}, "no uq.grid"),
        ({"std": -1}, "std"),
        ({"mean": lambda t: t[:3]}, "shape"),
        ({"terms": 11}, "10 grid points"),
        (
            {"correlation_length": None, "correlation": lambda a, b: 1 - 5 * (a - b) ** 2},
            "semi-definite",
        ),
    ],
)
def test_a_bad_process_is_refused_by_name(options, cause):
    process = uq.gaussian_process(**{"over": "t", "correlation_length": 1} | options)
    with pytest.raises(ValueError, match=f"'load'.*{cause}"):
        uq.Inputs({"load": process, "x": uq.normal(0, 1), "t": uq.grid(0, 1, 10)})


def test_round_off_does_not_aim_the_lines_of_a_symmetric_limit_state():
    inputs = standard(2)
    x = 1.6 * np.asarray(inputs.design(24))
    for unit in (1.0, 1e3, 1e-3):
        model = uq.fit(x, unit * (6 - x[:, 0] ** 2), method="single", trend="quadratic")
        found = uq.failure_probability(model, inputs)
        assert found == pytest.approx(2 * stats.norm.sf(np.sqrt(6)), rel=3e-3)
