import numpy as np
import pytest
from helpers import plane, runs
from scipy import stats

import jaxuq as uq
from jaxuq.numerics.descent import descend

BOUNDS = ("mean_lower", "mean_upper", "variance_lower", "variance_upper")


def hybrid():
    return uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.fuzzy(-1.0, 0.5, 1.0, 2.0)})


def bowl(x):
    """Its mean over a is (b − 0.2)², least inside the wider cuts. Its variance is (2 + b)² / 4."""
    a, b = np.asarray(x).T
    return (b - 0.2) ** 2 + (a - 1) * (2 + b)


def bowl_bounds(alphas):
    low, high = -1 + 1.5 * alphas, 2 - alphas
    means = (np.clip(0.2, low, high) - 0.2) ** 2, (high - 0.2) ** 2
    return dict(zip(BOUNDS, (*means, (2 + low) ** 2 / 4, (2 + high) ** 2 / 4), strict=True))


@pytest.fixture(scope="module")
def model():
    x = runs(30)[0]
    return uq.fit(x, bowl(x), inputs=hybrid())


def test_bounds_are_exact_nested_and_say_where_they_are(model):
    found = uq.moment_bounds(model, hybrid())
    for name, truth in bowl_bounds(found.alphas).items():
        bound, sign = getattr(found, name), 1 if "lower" in name else -1
        np.testing.assert_allclose(bound.value, truth, atol=2e-3)
        assert np.all((bound.low <= bound.value) & (bound.value <= bound.high))
        assert np.all(sign * np.diff([bound.value, bound.low, bound.high]) >= 0)
    np.testing.assert_allclose(found.attained_at["mean_lower"]["b"], [0.2] * 4 + [0.5], atol=2e-3)
    swapped = uq.Inputs({name: hybrid()[name] for name in "ba"})
    np.testing.assert_allclose(
        uq.moment_bounds(model, swapped).mean_upper.value, found.mean_upper.value
    )


@pytest.mark.parametrize("method", ["lookahead", pytest.param("aei", marks=pytest.mark.exhaustive)])
@pytest.mark.extended
def test_a_study_stops_near_the_true_bounds(method):
    goal = uq.goals.MomentBounds(method=method)
    result = uq.run(goal, bowl, hybrid(), budget=40, fit_method="single", progress=False)
    assert result.converged
    for name, truth in bowl_bounds(result.alphas).items():
        np.testing.assert_allclose(getattr(result, name).value, truth, rtol=0.01, atol=0.01)


@pytest.mark.parametrize("shift", [uq.interval(0, 0.1), uq.normal(uq.interval(0, 0.1), 1e-3)])
def test_the_bounds_of_a_transformed_model_are_not_limited_by_their_rule(shift):
    """With many inputs, a rule of a fixed size would alone keep a study from converging."""
    inputs = uq.Inputs({"shift": shift} | {f"x{k}": uq.normal(0, 0.15) for k in range(11)})
    x = np.asarray(inputs.design(30))
    model = uq.fit(x, np.exp(x.sum(axis=1)), inputs=inputs, transform="log", trend="linear")
    found = uq.moment_bounds(model, inputs, alphas=[0]).variance_lower
    truth = stats.lognorm(0.15 * np.sqrt(11)).var()
    assert found.low <= truth <= found.high
    assert found.error < 0.005 * truth


@pytest.mark.exhaustive
def test_any_kind_of_input_may_be_absent():
    goal = uq.goals.MomentBounds(alphas=[0])
    ranges = uq.Inputs({"a": uq.interval(0, 2), "b": uq.interval(-1, 2)})
    result = uq.run(goal, bowl, ranges, budget=40, progress=False)
    assert result.converged
    np.testing.assert_allclose(
        [result.mean_lower.value, result.mean_upper.value], [[-2.45], [7.24]], 0.01
    )
    assert result.variance_upper.high == 0
    result = uq.run(goal, lambda x: [bowl(x), x[0]], plane(), budget=40, progress=False)
    np.testing.assert_array_equal(result.mean_lower.value, result.mean_upper.value)
    np.testing.assert_allclose(result.mean_lower.value, [[0.84, 1]], rtol=0.01)


@pytest.mark.exhaustive
def test_two_levels_reach_the_published_accuracy():
    problem = uq.problems.hybrid_math()
    simulators = [uq.Simulator(problem.cheap, 1), uq.Simulator(problem.function, 10)]
    result = uq.run(uq.goals.MomentBounds(), simulators, problem.inputs, budget=30, progress=False)
    for name in BOUNDS:
        np.testing.assert_allclose(
            getattr(result, name).value[::2], problem.reference[name], 0.0044
        )


def test_the_density_and_the_band_of_the_cdf_match_the_normal_law(model):
    y, b = np.linspace(-3, 6, 19), np.linspace(-0.25, 1.5, 200)[:, None]
    density = uq.output_pdf(model, hybrid(), y, at={"b": 1.2})
    np.testing.assert_allclose(density, stats.norm.pdf(y, 1, 1.6), atol=0.006)
    each = stats.norm.cdf(y, (b - 0.2) ** 2, (2 + b) / 2)
    band = uq.cdf_bounds(model, hybrid(), y, alpha=0.5)
    np.testing.assert_allclose(band, [each.min(axis=0), each.max(axis=0)], atol=0.002)
    with pytest.raises(ValueError, match=r"\['b'\]"):
        uq.output_pdf(model, hybrid(), y)


def test_ranges_are_never_taken_for_random_variables(model):
    with pytest.raises(ValueError, match=r"'b' is a fuzzy number.*MomentBounds"):
        uq.moments(model, hybrid())
    with pytest.raises(ValueError, match="'b' is a fuzzy number"):
        uq.Study(uq.goals.Moments(), hybrid())
    with pytest.raises(ValueError, match="'a' is random"):
        uq.Study(uq.goals.Envelope(), hybrid())
    with pytest.raises(ValueError, match="no correlation"):
        uq.Inputs({name: hybrid()[name] for name in "ab"}, copula_correlation={("a", "b"): 0.5})
    assert hybrid().replace({"b": uq.normal(0, 1)}).columns() == [0, 1]
    assert plane().replace({"a": uq.interval(0, 1)}).columns() == [1]


@pytest.mark.parametrize(
    "make", [lambda: uq.interval(2, 1), lambda: uq.fuzzy(0, 3, 2), lambda: uq.fuzzy(0, 2, 1, 3)]
)
def test_a_bad_range_is_refused_by_name(make):
    with pytest.raises(ValueError, match="'gap'"):
        uq.Inputs({"gap": make()})


def test_descent_finds_minima_inside_and_on_the_edge_of_a_box():
    rng = np.random.default_rng(0)
    centres, bends = rng.uniform(-2, 2, (50, 3)), rng.uniform(0.2, 5, (50, 3))
    found, _ = descend(
        lambda x: (np.sum(bends * (x - centres) ** 2, axis=1), 2 * bends * (x - centres)),
        np.zeros((50, 3)),
        -np.ones(3),
        np.ones(3),
        1.0,
    )
    np.testing.assert_allclose(found, np.clip(centres, -1, 1), atol=5e-3)


Z = np.linspace(0, 3, 25)


def crossing_curves(x):
    a, b = np.asarray(x).T[..., None]
    return np.exp(-a * Z) * np.sin(b * Z)


@pytest.mark.parametrize(
    "method", ["relative", pytest.param("range", marks=pytest.mark.exhaustive)]
)
@pytest.mark.extended
def test_an_envelope_of_curves_that_cross_and_touch_zero(method):
    inputs = uq.Inputs({"a": uq.interval(0.3, 1.0), "b": uq.interval(1.0, 2.5)})
    # The published rule stops on an expected improvement, which is less than the error left.
    goal = uq.goals.Envelope(0.01 if method == "range" else 0.002, method)
    result = uq.run(goal, crossing_curves, inputs, budget=40, progress=False)
    box = np.stack(np.meshgrid(np.linspace(0.3, 1, 50), np.linspace(1, 2.5, 200)), -1).reshape(
        -1, 2
    )
    curves = crossing_curves(box)
    assert result.converged
    np.testing.assert_allclose(result.lower.value, curves.min(axis=0), atol=0.01)
    np.testing.assert_allclose(result.upper.value, curves.max(axis=0), atol=0.01)
    np.testing.assert_allclose(
        crossing_curves(result.upper_at).diagonal(), curves.max(axis=0), atol=0.01
    )
    np.testing.assert_allclose(result.model.predict(result.x).mean, result.y, atol=1e-4)


@pytest.mark.parametrize("name", ["hybrid_math", "roof_truss"])
@pytest.mark.extended
def test_reference_bounds_agree_with_sampling(name):
    problem = getattr(uq.problems, name)()
    x, found = np.array(problem.inputs.design(2**14, method="sobol")), []
    first, second = (problem.inputs[name].cut(0.5) for name in problem.inputs.names[-2:])
    for x[:, -2:] in [(a, b) for a in first for b in second]:
        found.append([problem.function(x).mean(), problem.function(x).var()])
    bounds = np.transpose([np.min(found, axis=0), np.max(found, axis=0)]).ravel()
    np.testing.assert_allclose(bounds, [problem.reference[name][1] for name in BOUNDS], 1e-3)


def test_the_sheaths_corners_give_its_reference_envelopes_and_dust_heights():
    for quantity in ("potential", "field"):
        problem = uq.problems.lunar_sheath(quantity)
        ends = [problem.inputs[name].cut(0) for name in problem.inputs]
        curves, truth = (
            problem.function(np.reshape(np.meshgrid(*ends), (5, -1)).T),
            problem.reference,
        )
        envelope = np.array([curves.max(axis=0), curves.min(axis=0)])
        np.testing.assert_allclose(
            envelope[:, truth["positions"]], [truth["upper"], truth["lower"]], 3e-3
        )
    heights = [
        [uq.problems.levitation_height(problem.positions, field, w) for field in envelope]
        for w in truth["weight_per_charge"]
    ]
    np.testing.assert_allclose(heights, truth["levitation"], atol=0.02)


def test_the_frame_drifts_as_a_hand_calculation_says():
    problem = uq.problems.ten_storey_frame()
    loads = np.array([25, 27, 29, 31, 33, 35, 37, 40, 45, 50]) * 1e3
    x = np.array([3.25e10, 3.25e10, 0.36, 0.16, 0.24, *loads])
    # The portal method, with clear lengths and no axial or shear strain, so it is a little stiff.
    shears, columns = np.cumsum(loads[::-1])[::-1], 3 * np.array([0.36] + [0.16] * 9) ** 2 / 12
    drift = shears @ (2.51**3 / columns + 9 * 5.6**3 / 36 / (2 * 0.24**2 / 12)) / (12 * 3.25e7)
    assert problem.function(x) == pytest.approx(drift, rel=0.2)
    assert problem.cheap(x) < 0.7 * problem.function(x)
    assert (
        problem.reference["mean_lower"][2]
        < problem.function(x)
        < problem.reference["mean_upper"][2]
    )


@pytest.mark.parametrize("transform", [None, "log"])
def test_each_bound_doubts_the_far_tail_at_its_own_held_value(transform):
    inputs = uq.Inputs({"a": uq.normal(0, 1), "b": uq.interval(2, 2.5)})

    def function(a, b):
        return b * a**4 if transform is None else np.exp(b * a / 2)

    def doubted(b):
        mean = stats.norm.expect(lambda a: function(a, b), lb=-12, ub=12)
        beyond = stats.norm.expect(lambda a: (function(a, b) - mean) ** 2, lb=4.5, ub=12)
        at_limit = stats.norm.sf(4.5) * (function(4.5, b) - mean) ** 2
        return 2 * beyond if transform is None else (beyond - at_limit) / 2

    x = np.asarray(inputs.design(30))
    model = uq.fit(x, function(*x.T), inputs=inputs, trend="sparse", transform=transform)
    found = uq.moment_bounds(model, inputs)
    for bound, b in ((found.variance_lower, 2), (found.variance_upper, 2.5)):
        # The model is exact, so only a rule's error adds to the doubt.
        assert 0.95 * doubted(b) < bound.high[0] - bound.value[0] < 1.5 * doubted(b)
