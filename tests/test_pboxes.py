"""Distributions whose parameters are ranges, and the bounds over them, against closed forms."""

import functools
import pickle

import jax
import matplotlib.figure
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import ndtr
from solvers import run

import jaxuq as uq
from jaxuq import goals
from jaxuq.cli.study_file import StudyFile
from jaxuq.inputs.parametric import ParametricInputs


def loaded():
    load = uq.normal(uq.interval(1.1, 1.3), uq.interval(0.3, 0.4))
    return uq.Inputs({"load": load, "gap": uq.interval(0.0, 1.0)})


def margin(x):
    """Least where the gap is 0.3, and greatest where it is 1."""
    return 2 + (x[..., 1] - 0.3) ** 2 - x[..., 0]


LOWER, UPPER = ndtr(-(2.49 - 1.1) / 0.3), ndtr(-(2 - 1.3) / 0.4)


@functools.cache
def model():
    x = np.asarray(loaded().design(40))
    return uq.fit(x, margin(x), inputs=loaded(), method="auto")


FAMILIES = {
    "normal": lambda v: uq.normal(v, cov=0.1),
    "lognormal": lambda v: uq.lognormal(mean=v, cov=0.2),
    "uniform": lambda v: uq.uniform(0.0, v),
    "gumbel": lambda v: uq.gumbel(mean=1.0, std=v),
    "triangular": lambda v: uq.triangular(0.0, v, 3.0),
    "truncated_normal": lambda v: uq.truncated_normal(v, 1.0, low=0.0, high=np.inf),
    "weibull": lambda v: uq.weibull(mean=v, std=0.5),
    "gamma": lambda v: uq.gamma(mean=v, std=0.5),
    "inverse_gamma": lambda v: uq.inverse_gamma(mean=v, std=0.5),
    "beta": lambda v: uq.beta(mean=v, std=0.3, high=4.0),
    "student_t": lambda v: uq.student_t(v),
    "fisher_f": lambda v: uq.fisher_f(v, 10.0),
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.extended] * (k > 4)) for k, n in enumerate(FAMILIES)],
)
def test_a_member_is_the_family_at_that_value_and_the_cover_spans_them_all(name):
    make = FAMILIES[name]
    inputs = uq.Inputs({"x": make(uq.interval(2.0, 3.0))})
    space = ParametricInputs(inputs)
    u = np.array([[-4.0], [-0.7], [0.3], [4.0]])

    def exact(value):
        return np.asarray(uq.Inputs({"x": make(value)}).from_normal(u))

    for value in (2.0, 2.4, 3.0):
        nominals = space.nominals_at(np.array([[value]]))
        x = space.made(nominals[0], u)
        assert_allclose(x, exact(value), rtol=2e-3)
        assert_allclose(space.scores(nominals[0], x), u, atol=1e-6)
        assert_allclose(space.inputs_at(nominals[0]).from_normal(u), exact(value))
    _, shifts = space.shifts(nominals, x[None], 1, 1e-4)
    assert_allclose(shifts[0], (exact(3.0) - exact(3 - 1e-4))[:, 0], rtol=0.02, atol=1e-12)
    ends = np.hstack([exact(2.0), exact(3.0)])
    cover = np.asarray(inputs.from_normal(u))
    assert_allclose(cover[[0, -1], 0], [ends[0].min(), ends[-1].max()], rtol=0.02, atol=1e-4)
    assert_allclose(jax.jit(inputs.from_normal)(u), cover)
    assert_allclose(inputs.to_normal(cover), u, atol=1e-6)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (lambda: uq.normal(0, uq.interval(0, 1)), "at an end of its ranges: std must be positive"),
        (lambda: uq.normal(uq.interval(2, 1), 1), "interval: low must be below high"),
        (lambda: uq.normal(uq.interval(-1, 1), cov=0.1), "cov cannot describe a mean of zero"),
        (lambda: uq.uniform(uq.interval(0, 2), uq.interval(1, 3)), "low must be below high"),
        (lambda: uq.interval(uq.interval(0, 1), 2), "low must be a number here, and no range"),
        (lambda: uq.mixture([uq.normal(uq.interval(0, 1), 1)]), "must be known exactly"),
    ],
)
def test_an_impossible_pbox_is_refused_with_its_inputs_name(entry, message):
    with pytest.raises(ValueError, match=f"Input 'load'.*{message}"):
        uq.Inputs({"load": entry()})


def test_how_a_pbox_is_shown_stored_and_correlated(tmp_path):
    assert "mean 1.1 to 1.3; std 0.3 to 0.4" in repr(pickle.loads(pickle.dumps(loaded())))
    assert uq.normal(uq.interval(1, 1), 2).loc == 1
    pair = {"a": uq.gumbel(mean=uq.interval(0, 9), std=1), "b": uq.uniform(0, 1)}
    exact = uq.Inputs(pair | {"a": uq.gumbel(mean=4, std=1)}, correlation={("a", "b"): 0.6})
    found = uq.Inputs(pair, correlation={("a", "b"): 0.6})
    assert_allclose(found.copula_correlation, exact.copula_correlation)
    pair["a"] = uq.lognormal(mean=uq.interval(1, 9), std=1)
    with pytest.raises(ValueError, match="Give copula_correlation instead"):
        uq.Inputs(pair, correlation={("a", "b"): 0.6})
    uq.Study(goals.FailureBounds(), loaded(), folder=tmp_path).close()
    uq.Study(goals.MomentBounds(), loaded(), folder=tmp_path).close()
    other = loaded().replace({"load": uq.normal(uq.interval(1.0, 1.3), 0.3)})
    with pytest.raises(ValueError, match="its input 'load' is different"):
        uq.Study(goals.FailureBounds(), other, folder=tmp_path)
    (tmp_path / "study.toml").write_text(
        '[goal]\nname = "FailureBounds"\n[inputs.load]\nkind = "normal"\nstd = 0.3\n'
        'mean = { kind = "fuzzy", low = 1, peak = 2, high = 4 }'
    )
    assert StudyFile.read(tmp_path / "study.toml").inputs.ranges["load.mean"].cut(0.5) == (1.5, 3)


def only_pbox():
    return loaded().replace({"gap": uq.uniform(0, 1)})


@pytest.mark.parametrize(
    "use",
    [
        *(
            functools.partial(uq.Study, goal)
            for goal in (
                goals.Moments(),
                goals.FailureProbability(),
                goals.Quantile(0.9),
                goals.FieldMoments(),
                goals.Density(),
                goals.Envelope(),
                goals.Lifetime(),
                goals.QualityLoss("smaller"),
                goals.Minimum(),
                goals.Calibration([1.0], noise_std=0.1),
            )
        ),
        lambda inputs: uq.moments(model(), inputs),
        lambda inputs: uq.moment_intervals(model(), inputs),
        lambda inputs: uq.sobol(model(), inputs),
        lambda inputs: uq.shapley(model(), inputs),
        lambda inputs: uq.failure_probability(model(), inputs),
        lambda inputs: uq.failure_intervals(model(), inputs),
        lambda inputs: uq.quantile(model(), inputs, 0.9),
        lambda inputs: uq.quantile_intervals(model(), inputs, 0.9),
        lambda inputs: uq.reliability.form(margin, inputs),
        lambda inputs: uq.reliability.monte_carlo(margin, inputs),
    ],
)
def test_what_needs_exact_distributions_names_the_pbox_and_the_goal(use):
    with pytest.raises(ValueError, match=r"'load' is a p-box.*goals\.FailureBounds"):
        use(only_pbox())


def test_the_bounds_of_a_model_and_where_they_lie():
    found = uq.failure_bounds(model(), loaded())
    assert_allclose([found.lower.value, found.upper.value], [LOWER, UPPER], rtol=0.02)
    assert found.attained_at["lower"] == {"gap": 1, "load.mean": 1.1, "load.std": 0.3}
    assert found.attained_at["upper"] == pytest.approx(
        {"gap": 0.3, "load.mean": 1.3, "load.std": 0.4}, abs=0.02
    )


def test_of_two_extremes_that_nearly_tie_the_bound_is_at_the_greater():
    """The limit state is flat at a = −1 and curved at a = 1, where lines underrate its failure."""
    inputs = uq.Inputs({"a": uq.interval(-1, 1)} | {f"u{k}": uq.normal(0, 1) for k in range(5)})
    x = np.asarray(inputs.design(200)) * [1, 2, 2, 2, 2, 2]
    t = (x[:, 0] + 1) / 2
    margins = 3 + 1.6 * t + 4 * t * (1 - t) - x[:, 1] - 0.2 * t * np.sum(x[:, 2:] ** 2, axis=1)
    model = uq.fit(x, margins, inputs=inputs, method="auto", transform=None)
    found = uq.failure_bounds(model, inputs)
    truth = stats.chi2(4).expect(lambda square: ndtr(0.2 * square - 4.6))
    assert 1 < truth / ndtr(-3) < 1.2
    assert found.attained_at["upper"] == {"a": 1.0}
    assert found.upper.low <= truth <= found.upper.high


def test_fuzzy_parameters_give_nested_bounds():
    inputs = uq.Inputs({"gap": 0.3, "load": uq.normal(uq.fuzzy(1.1, 1.2, 1.3), 0.4)})
    found = uq.failure_bounds(model(), inputs, alphas=[0, 0.5, 1])
    assert_allclose(found.upper.value, ndtr((np.array([1.3, 1.25, 1.2]) - 2) / 0.4), rtol=0.01)
    assert_allclose(found.lower.value, ndtr((np.array([1.1, 1.15, 1.2]) - 2) / 0.4), rtol=0.01)
    assert_allclose(found.attained_at["upper"]["load.mean"], [1.3, 1.25, 1.2])


def test_the_bounds_of_the_moments_and_of_their_ratio():
    found = uq.moment_bounds(model(), loaded(), alphas=[0], ratio=True)
    expected = {"mean": (0.7, 1.39), "variance": (0.09, 0.16), "ratio": (0.7 / 0.4, 1.39 / 0.3)}
    for name, ends in expected.items():
        for end, truth in zip(("lower", "upper"), ends, strict=True):
            assert getattr(found, f"{name}_{end}").value[0] == pytest.approx(truth, rel=1e-3)
    assert found.attained_at["ratio_upper"]["load.std"] == 0.3
    with pytest.raises(ValueError, match="runs on the host"):
        jax.jit(lambda m: uq.moment_bounds(m, loaded()).mean_lower.value)(model())


def test_the_ratio_has_places_of_its_own():
    """The mean and the std both grow with z, so no pair of their own bounds gives the ratio's."""
    inputs = uq.Inputs({"a": uq.normal(0, 1), "z": uq.interval(0.5, 3.0)})
    x = np.asarray(inputs.design(40))
    fitted = uq.fit(x, 1 + x[:, 1] ** 2 + x[:, 0] * x[:, 1], inputs=inputs, method="auto")
    found = uq.moment_bounds(fitted, inputs, alphas=[0], ratio=True)
    assert_allclose([found.ratio_lower.value, found.ratio_upper.value], [[2], [10 / 3]], rtol=1e-3)
    assert found.attained_at["ratio_lower"]["z"] == pytest.approx(1, abs=0.02)


def test_the_bounds_of_the_cdf_and_one_members_density():
    y = np.array([0.3, 1.0, 1.8])
    corners = [stats.norm.cdf(y, mean, std) for mean in (0.7, 1.39) for std in (0.3, 0.4)]
    expected = np.min(corners, axis=0), np.max(corners, axis=0)
    assert_allclose(uq.cdf_bounds(model(), loaded(), y), expected, atol=0.01)
    at = {"gap": 0.3, "load.mean": 1.2, "load.std": 0.35}
    assert_allclose(uq.output_pdf(model(), loaded(), y, at=at), stats.norm.pdf(y, 0.8, 0.35), 0.1)


def test_a_study_finds_a_bound_between_the_corners(tmp_path):
    result = run(margin, goals.FailureBounds(), 60, loaded(), folder=tmp_path)
    assert result.converged
    assert_allclose([result.lower.value, result.upper.value], [LOWER, UPPER], rtol=0.05)
    assert np.diff(np.sort([0, *result.model.x[:, 1], 1])).max() <= 0.1
    again = run(
        lambda x: pytest.fail("it ran"), goals.FailureBounds(), 60, loaded(), folder=tmp_path
    )
    assert again.upper == pickle.loads(pickle.dumps(result)).upper
    upper, lower = result.plot(ax=matplotlib.figure.Figure().subplots()).lines[:2]
    assert np.interp(0, *upper.get_data()) == pytest.approx(UPPER, rel=0.05)
    assert np.all(lower.get_ydata() <= upper.get_ydata())


@pytest.mark.extended
@pytest.mark.parametrize(
    "goal", [goals.FailureBounds(alphas=[0, 1]), goals.MomentBounds(ratio=True)]
)
def test_a_study_has_its_pictures_and_its_report(goal, tmp_path):
    result = run(margin, goal, 60, loaded())
    assert result.converged
    for kind in ("cdf", "membership", "convergence"):
        assert result.plot(kind, ax=matplotlib.figure.Figure().subplots()).has_data()
    result.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "p-box, normal" in page
    assert "left out here" not in page
    assert "cannot be told" not in page


@pytest.mark.extended
@pytest.mark.parametrize("system", ["series", "parallel"])
def test_systems_with_a_category_and_gradients(system):
    inputs = uq.Inputs(
        {
            "a": uq.normal(uq.interval(-0.3, 0.3), 1),
            "b": uq.normal(0, uq.interval(0.8, 1.2)),
            "grade": uq.categorical(["weak", "strong"], [0.3, 0.7]),
        }
    )

    def margins(x):
        return [1.5 + x[2] - x[0], 100 * (1.5 - x[1])], [[-1, 0, np.nan], [0, -100, np.nan]]

    def truth(mean, std):
        first = 0.3 * ndtr(mean - 1.5) + 0.7 * ndtr(mean - 2.5)
        both = first * ndtr(-1.5 / std)
        return both if system == "parallel" else first + ndtr(-1.5 / std) - both

    simulator = uq.Simulator(margins, gradients=True)
    result = run(simulator, goals.FailureBounds(system=system), 60, inputs)
    expected = truth(-0.3, 0.8), truth(0.3, 1.2)
    assert_allclose([result.lower.value, result.upper.value], expected, rtol=0.05)


@pytest.mark.extended
def test_a_cheap_level_and_a_bound_of_zero():
    inputs = uq.Inputs({"a": uq.uniform(0, uq.interval(1, 2)), "b": uq.uniform(0, 1)})
    levels = [uq.Simulator(lambda x: 2.2 - x.sum(), 0.1), uq.Simulator(lambda x: 2.5 - x.sum())]
    result = run(levels, goals.FailureBounds(atol=1e-6), 40, inputs)
    assert result.lower.value == 0
    assert result.upper.value == pytest.approx(0.125 / 2, rel=0.05)


@pytest.mark.extended
def test_a_design_meets_its_limit_at_the_upper_bound():
    inputs = uq.Inputs(
        {
            "size": uq.design_variable(1, 8, std=0.3),
            "load": uq.normal(uq.interval(2, 3), uq.interval(0.2, 0.4)),
            "wear": uq.interval(0, 0.5),
        }
    )
    goal = goals.RobustDesign(
        lambda m: m.design["size"], [lambda m: ndtr(-3) - m.failure_probability]
    )
    result = run(lambda x: x[0] - x[1] - x[2], goal, 60, inputs)
    assert result.converged
    assert result.feasible
    assert 5 <= result.design["size"] <= 5.05  # 3 + 0.5 + 3 × √(0.3² + 0.4²)
    assert result.plot(ax=matplotlib.figure.Figure().subplots()).has_data()


@pytest.mark.extended
def test_a_design_is_judged_at_a_worst_parameter_between_the_corners():
    inputs = uq.Inputs({"d": uq.design_variable(-1, 1), "a": uq.normal(uq.interval(0, 3), 0.3)})
    goal = goals.RobustDesign(lambda m: m.mean + 0 * m.quantile(0.9))
    result = run(lambda x: (x[0] - 0.2) ** 2 + np.sin(x[1]), goal, 60, inputs)
    assert result.worst_case["a.mean"] == pytest.approx(np.pi / 2, abs=0.05)
    assert result.objective.value == pytest.approx(np.exp(-0.045), abs=0.01)


def test_options_that_cannot_work_are_refused():
    with pytest.raises(ValueError, match="Nothing is random"):
        uq.Study(goals.FailureBounds(), loaded().replace({"load": uq.interval(1, 2)}))
    with pytest.raises(ValueError, match="no std for ratio=True"):
        uq.Study(goals.MomentBounds(ratio=True), loaded().replace({"load": 1.0}))
    with pytest.raises(ValueError, match="p-box, which method='aei' cannot use"):
        uq.Study(goals.MomentBounds(method="aei"), loaded())
    with pytest.raises(ValueError, match="alphas must be"):
        goals.FailureBounds(alphas=2)
