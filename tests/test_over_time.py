import numpy as np
import pytest
from scipy import stats

import jaxuq as uq
from jaxuq.inputs.paths import Layout
from jaxuq.scoring.pairs import Pairs

slow = pytest.mark.exhaustive


def run(goal, function, inputs, budget=40, **options):
    return uq.run(
        goal, function, inputs, budget=budget, progress=False, **{"fit_method": "single"} | options
    )


def ageing(end=10):
    return uq.Inputs({"x": uq.uniform(1, 3), "t": uq.grid(0, end, 21)})


def wearing(x):
    """It fails at t = x², so the mean lifetime is 13/3."""
    return x[0] ** 2 - x[1]


@pytest.mark.parametrize("method", ["lookahead", "u"])
def test_the_mean_lifetime_and_its_curve(method):
    result = run(uq.goals.Lifetime(method=method), wearing, ageing())
    assert (result.converged, result.is_lower_bound) == (True, False)
    assert result.mean.value == pytest.approx(13 / 3, rel=3e-3)
    truth = np.clip((np.sqrt(result.times) - 1) / 2, 0, 1)
    np.testing.assert_allclose(result.curve.value, truth, atol=0.01)
    assert np.all((result.survival.low <= 1 - truth) & (1 - truth <= result.survival.high))


def test_the_grid_alone_adds_half_a_step():
    result = run(uq.goals.Lifetime(refine=False), wearing, ageing())
    lives = np.ceil(2 * np.linspace(1, 3, 10**5) ** 2) / 2
    assert result.mean.value == pytest.approx(lives.mean(), rel=3e-3)


def test_samples_that_outlive_the_window_make_the_mean_a_lower_bound():
    result = run(uq.goals.Lifetime(), wearing, ageing(end=4))
    assert result.survivors == pytest.approx(0.5, abs=0.01) == 1 - result.curve.value[-1]
    assert result.mean.value == pytest.approx(7 / 6 + 2, rel=3e-3)
    assert "lower bound" in result.reason


@pytest.mark.parametrize(("system", "life"), [("series", np.minimum), ("parallel", np.maximum)])
def test_the_lifetime_of_two_failure_modes(system, life):
    result = run(
        uq.goals.Lifetime(system=system), lambda x: [wearing(x), 1e3 * (6 - x[0] - x[1])], ageing()
    )
    x = np.linspace(1, 3, 10**5)
    assert result.converged
    assert result.mean.value == pytest.approx(life(x**2, 6 - x).mean(), rel=3e-3)


def test_the_loss_of_two_characteristics_is_the_worst_of_their_sum():
    """The first is worst at the end and the second at the start, so their worst do not add up."""
    goal = uq.goals.QualityLoss(["nominal", "larger"], target=[1, None], weight=[1, 20])
    result = run(goal, lambda x: [x[0] * x[1] / 10, x[0] + x[1] / 5], ageing())
    x, t = np.meshgrid(np.linspace(1, 3, 10**4), np.linspace(0, 10, 21))
    truth = np.max((x * t / 10 - 1) ** 2 + 20 / (x + t / 5) ** 2, axis=0).mean()
    assert result.converged
    assert result.loss.value == pytest.approx(truth, rel=0.01)


def brute_force(problem, samples):
    return problem.function(uq.sample_paths(problem.inputs, samples)).reshape(samples, -1)


@pytest.mark.parametrize("name", ["damped_cosine", "corroded_beam", "dome_truss"])
def test_reference_lifetimes_agree_with_sampled_paths(name):
    problem = getattr(uq.problems, f"{name}_lifetime")()
    lives = problem.inputs["t"].values[np.argmax(brute_force(problem, 4000) <= 0, axis=1)]
    assert lives.mean() == pytest.approx(
        problem.reference["mean_on_grid"], abs=3 * stats.sem(lives)
    )


@pytest.mark.parametrize("name", ["math", "slider", "cantilever", "accelerator"])
@pytest.mark.extended
def test_reference_losses_agree_with_sampled_paths(name):
    problem = getattr(uq.problems, f"robustness_{name}")()
    target, grid = problem.settings.get("target", 0), Layout.of(problem.inputs).grid
    gaps = brute_force(problem, 1000) - (target(*grid.T) if callable(target) else target)
    worst = problem.settings["weight"] * np.max(gaps**2, axis=1)
    assert worst.mean() == pytest.approx(problem.reference["loss"], abs=3 * stats.sem(worst))


@slow
def test_means_over_pairs_are_the_models_own():
    problem = uq.problems.robustness_cantilever()
    x, layout = problem.inputs.design(30), Layout.of(problem.inputs)
    model = uq.fit(x, problem.function(x), trend="sparse")
    u = np.random.default_rng(0).normal(size=(3, layout.dim))
    points = layout.points(u, np.tile(np.arange(1000), (3, 1))).reshape(3000, -1)
    found = Pairs(model.on_host(), layout).means(u)
    np.testing.assert_allclose(found.ravel(), model.predict(points).mean, rtol=1e-7)


@slow
def test_a_lifetime_under_a_process_at_the_published_budget():
    problem = uq.problems.corroded_beam_lifetime()
    result = run(uq.goals.Lifetime(), problem.function, problem.inputs, 23, fit_method=None)
    assert result.mean.low < problem.reference["mean"] < result.mean.high
    assert result.mean.value == pytest.approx(problem.reference["mean"], rel=0.005)


def swinging(x):
    return x[..., 0] + np.sin(x[..., 1] / 2) + 1


@pytest.mark.parametrize(
    ("settings", "loss"),
    [
        ({"target": lambda t: 2 + t / 10}, lambda y, t: (y - 2 - t / 10) ** 2),
        (
            {"kind": "smaller", "weight": lambda t: 1 + t, "method": "ei"},
            lambda y, t: (1 + t) * y**2,
        ),
        ({"kind": "larger", "weight": 5}, lambda y, t: 5 / y**2),
        ({"target": 3, "surrogate_of": "loss"}, lambda y, t: (y - 3) ** 2),
    ],
)
def test_each_kind_of_loss_matches_brute_force(settings, loss):
    result = run(uq.goals.QualityLoss(**settings), swinging, ageing())
    x = np.stack(
        np.meshgrid(np.linspace(1, 3, 4001)[1::2], np.linspace(0, 10, 21), indexing="ij"), -1
    )
    assert result.converged
    assert result.loss.value == pytest.approx(
        loss(swinging(x), x[..., 1]).max(axis=1).mean(), rel=0.01
    )


def test_a_loss_does_not_stop_before_its_runs_could_show_the_grids_interactions():
    result = run(uq.goals.QualityLoss("smaller", rtol=10), swinging, ageing(), first_design=3)
    met = [step.runs for step in result.history if result.goal.shortfall(step.answer) <= 1]
    assert (result.converged, met[0]) == (True, 2 * (1 + 1) * (1 + 1))


def test_what_the_goals_over_time_cannot_use_is_refused():
    with pytest.raises(ValueError, match="target"):
        uq.goals.QualityLoss(kind="smaller", target=1)
    with pytest.raises(ValueError, match=r"uq\.grid"):
        uq.Study(uq.goals.Lifetime(), uq.Inputs({"x": uq.normal(0, 1)}))
    with pytest.raises(ValueError, match="3 characteristics, but there are 2 outputs"):
        uq.Study(uq.goals.QualityLoss(target=[1, 2, 3]), ageing()).tell([[1, 1]], [[1, 2]])
    with pytest.raises(ValueError, match="an entry for each output"):
        uq.goals.QualityLoss(target=[1, 2, 3], weight=[1, 2])
    with pytest.raises(ValueError, match="positive"):
        uq.Study(uq.goals.QualityLoss("larger"), ageing()).tell([[1, 1]], [0])
    with pytest.raises(ValueError, match="limits"):
        uq.goals.Density(limits=(1, 0))


def test_the_density_of_a_free_vibration():
    problem = uq.problems.sdof_free_vibration()
    result = run(uq.goals.Density(limits=(-0.05, np.inf)), problem.function, problem.inputs)
    for instant, truth in zip([90, 100, 110], problem.reference["cdf"], strict=True):
        cdf = np.interp(problem.reference["x"], result.values, result.cdf.value[instant])
        np.testing.assert_allclose(cdf, truth, atol=0.01)
    means, variances = [-0.04171179, 0, 0.03995855], [1.206856e-3, 1.816901e-3, 1.723365e-3]
    np.testing.assert_allclose(result.mean.value[90:111:10], means, atol=2e-5)
    np.testing.assert_allclose(result.std.value[90:111:10] ** 2, variances, rtol=2e-3)
    assert result.converged
    # 0.1 cos(ωt) first falls to −0.05 at ωt = 2π / 3, and ω is uniform on [5π / 4, 7π / 4].
    times = np.array([0.3, 0.42, 0.46, 0.5, 0.6])
    safe = np.clip((2 / 3 / times - 1.25) / 0.5, 0, 1)
    np.testing.assert_allclose(
        result.reliability.value[(100 * times).round().astype(int)], safe, atol=0.01
    )


def test_evolution_conserves_mass_and_the_mean_and_absorbs_at_the_limits():
    rng = np.random.default_rng(0)
    x, probabilities = uq.density.representative_points(uq.Inputs({"a": uq.normal(0, 1)}), 500)
    history = np.append(0, rng.normal(size=300))  # It jumps over most of the grid at each step.
    found = uq.density.evolve(x * history, probabilities, limits=(-3, 3))
    width = found.values[1] - found.values[0]
    assert found.pdf.min() >= 0
    np.testing.assert_allclose(found.pdf.sum(axis=1) * width, 1, atol=1e-12)
    np.testing.assert_allclose(found.pdf @ found.values * width, found.mean, atol=0.1 * width)
    np.testing.assert_allclose(
        found.cdf[-1], stats.norm.cdf(found.values / abs(history[-1])), atol=0.01
    )
    peaks = np.maximum.accumulate(np.abs(history[1:]))
    np.testing.assert_allclose(found.reliability[1:], 1 - 2 * stats.norm.sf(3 / peaks), atol=0.003)
    with pytest.raises(ValueError, match="sum to 1"):
        uq.density.evolve(x * history, 2 * probabilities)


def test_the_building_is_linear_under_a_weak_record_and_yields_under_a_strong_one():
    x = np.array([2.5e5, 4e8, 3.3e8, 2.4e8, 0.012, 0.15, 0.05])
    ramp = np.sin(np.linspace(0, np.pi / 2, 400)) ** 2
    weak, strong = (uq.problems.shear_building(-a * ramp, 0.1).function(x)[-1] for a in (1e-3, 3))
    assert weak == pytest.approx(1e3 * 10 * 2.5e5 * 1e-3 / 4e8, rel=2e-3)
    assert strong == pytest.approx(1e3 * (10 * 2.5e5 * 3 / 4e8 - 0.85 * 0.012) / 0.15, rel=0.02)
