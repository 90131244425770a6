"""Constant, discrete and categorical inputs, against sums over their levels."""

import json
import sys
from itertools import product
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from helpers import dense_moments, finite_differences, parts
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxuq as uq
from jaxuq.cli.main import main

BOLTS = np.array([4.0, 6.0, 8.0])
SHARES = np.array([0.5, 0.3, 0.2])
MATERIALS = ["wood", "=steel", "304"]
# The first and the last are alike, which their order does not show.
STIFFNESS = np.array([1.0, 3.0, 1.2])


def joint(shares=SHARES, span=3.0):
    return uq.Inputs(
        {
            "span": span,
            "load": uq.normal(1.0, 0.2),
            "bolts": uq.discrete(BOLTS, shares),
            "material": uq.categorical(MATERIALS, [0.6, 0.3, 0.1]),
        }
    )


def sag(x):
    span, load, bolts, material = np.asarray(x).T
    return span * load / STIFFNESS[material.astype(int)] + np.sin(load) * 8 / bolts


def grid():
    loads, weights = np.polynomial.hermite_e.hermegauss(20)
    x = np.array(list(product([3.0], 1 + 0.2 * loads, BOLTS, range(3))))
    return x, np.einsum("a,b,c->abc", weights / weights.sum(), SHARES, [0.6, 0.3, 0.1]).ravel()


def true_moments():
    x, weights = grid()
    mean = weights @ sag(x)
    return mean, weights @ (sag(x) - mean) ** 2


def is_valid(x):
    return (
        np.all(x[:, 0] == 3) and np.isin(x[:, 2], BOLTS).all() and np.isin(x[:, 3], range(3)).all()
    )


@pytest.fixture(scope="module")
def model():
    x = np.asarray(joint().design(36))
    return uq.fit(x, sag(x), inputs=joint())


@pytest.mark.parametrize(
    "spelling",
    [
        3,
        np.float32(3),
        uq.constant(3.0),
        uq.normal(3.0, 0.0),
        uq.lognormal(mean=3.0, cov=0.0),
        uq.uniform(3.0, 3.0),
        uq.interval(3.0, 3.0),
        dist.Delta(3.0),
        stats.norm(3, 0),
    ],
)
def test_an_input_without_spread_is_a_constant(spelling):
    inputs = uq.Inputs({"span": spelling, "load": uq.normal(0.0, 1.0)})
    assert_array_equal(inputs.design(5)[:, 0], 3)
    assert "constant" in str(inputs)


@pytest.mark.parametrize(
    ("law", "truth"),
    [
        (uq.discrete([2, 0, 1], [0.25, 0.25, 0.5]), stats.binom(2, 0.5)),
        (stats.poisson(3.5, loc=1), stats.poisson(3.5, loc=1)),
        (stats.rv_discrete(values=([0, 1], [0.7, 0.3])), stats.bernoulli(0.3)),
        (dist.Bernoulli(0.3), stats.bernoulli(0.3)),
        (dist.Binomial(12, 0.2), stats.binom(12, 0.2)),
        (dist.Poisson(900.0), stats.poisson(900)),
    ],
)
def test_discrete_quantiles_and_probabilities_are_scipys(law, truth):
    inputs = uq.Inputs({"n": law})
    u = np.linspace(-5.01, 5, 41)
    x = np.asarray(inputs.from_normal(u))
    assert_array_equal(x[:, 0], truth.ppf(stats.norm.cdf(u)))
    assert_array_equal(inputs.from_normal(inputs.to_normal(x)), x)
    assert_allclose(inputs.log_prob(x), truth.logpmf(x[:, 0]), atol=1e-8)


@pytest.mark.parametrize(
    ("law", "cause"),
    [
        (uq.discrete([1, 1]), "differ"),
        (uq.discrete([1, 2], [0.5, 0.4]), "sum to 1"),
        (uq.discrete([1, 2], [1.5, -0.5]), "negative"),
        (uq.discrete(["a", "b"]), "categorical"),
        (uq.categorical(["a", "a"]), "twice"),
        (uq.categorical(["a", "b\nc"]), "line break"),
        (uq.categorical("ab"), "list"),
        (uq.categorical(["a", "b"], [1.0]), "2 probabilities"),
        (stats.poisson(1e7), "continuous"),
        (np.nan, "finite"),
    ],
)
def test_bad_levels_name_their_input_and_cause(law, cause):
    with pytest.raises(ValueError, match=f"'n'.*{cause}"):
        uq.Inputs({"n": law})


def test_moments_and_indices_are_sums_over_the_levels(model):
    x, weights = grid()
    assert_allclose(parts(uq.moments(model, joint())), dense_moments(model, x, weights), rtol=1e-3)
    assert_allclose(uq.moments(model, joint()).mean, true_moments()[0], rtol=1e-3)
    y = np.asarray(model.predict(x).mean)
    by_material = np.bincount(x[:, 3].astype(int), weights * y) / [0.6, 0.3, 0.1] - weights @ y
    share = by_material**2 @ [0.6, 0.3, 0.1] / (weights @ (y - weights @ y) ** 2)
    assert_allclose(uq.sobol(model, joint()).first[::3], [0, share], atol=1e-6)
    held = uq.moments(model, joint(), at={"material": "=steel"})
    assert_allclose(held.mean, weights @ y + by_material[1], rtol=1e-6)


def test_a_model_learns_which_categories_are_alike(model):
    wood, steel, other = model.mixture.outputs.posterior.metric.categories.positions[0, 3]
    assert abs(wood - other) < abs(wood - steel) / 3


@pytest.mark.extended
def test_the_gradient_in_the_probabilities_is_right_or_refused(model):
    # A little noise keeps the round-off of an exact fit out of the differences.
    model = uq.fit(model.x, model.y, inputs=joint(), noise=1e-3)

    def spread(free):
        return uq.moments(model, joint(jax.numpy.append(free, 1 - free.sum()))).variance

    slope = jax.jit(jax.grad(spread))(SHARES[:2])
    truth = finite_differences(jax.jit(spread), SHARES[:2], 0.02)
    # Tangents are in float64, and their round-off is as large in the small component.
    assert np.linalg.norm(slope - truth) < 1e-4 * np.linalg.norm(truth)
    with pytest.raises(ValueError, match="no gradient in a discrete"):
        jax.grad(lambda p: uq.failure_probability(model, joint(p)))(SHARES)
    assert np.isfinite(jax.grad(lambda s: uq.quantile(model, joint(span=s), 0.9).quantile)(3.0))


def test_tables_and_files_keep_the_labels(model, tmp_path):
    x = np.asarray(joint().design(6))
    table = pd.DataFrame(joint().labelled(x))
    uq.save(model, tmp_path / "model.zip")
    assert_array_equal(uq.load(tmp_path / "model.zip").predict(table).mean, model.predict(x).mean)
    assert_array_equal(joint().read_points(table.drop(columns="span")), x)
    for points, cause in [(table.assign(material="oak"), "'oak'"), (x + 0.5, "labels")]:
        with pytest.raises(ValueError, match=cause):
            model.predict(points)
    with pytest.raises(ValueError, match="model's labels"):
        uq.moments(model, joint().replace({"material": uq.categorical(MATERIALS[::-1])}))
    with pytest.raises(ValueError, match="the constant 3"):
        uq.fit(table.assign(span=4.0), sag(x), inputs=joint())


def test_the_stored_model_of_version_3_opens():
    stored = uq.load(Path(__file__).parent / "data" / "model-3-categories.zip")
    assert_allclose(uq.moments(stored, joint()).mean, true_moments()[0], rtol=1e-3)


def test_a_category_without_runs_is_unknown_and_warned_of():
    x = np.asarray(joint().design(36))
    x = x[x[:, 3] < 2]
    with pytest.warns(uq.JaxuqWarning, match="'304'"):
        fitted = uq.fit(x, sag(x), inputs=joint())
    assert fitted.predict([[3, 1, 4, "304"]]).std[0] > sag(x).std()


def test_a_constant_costs_no_run_and_no_term():
    plain = uq.Inputs({f"x{k}": uq.normal(0.0, 1.0) for k in range(4)})
    more = uq.Inputs({**{name: plain[name] for name in plain}, "c": 2.0, "d": 0.0})
    sizes = [
        uq.Study(uq.goals.Moments(), each)._settings.first_design.sizes for each in (plain, more)
    ]
    assert_array_equal(*sizes)
    x = np.asarray(more.design(8))
    fitted = uq.fit(x, x.sum(axis=1), inputs=more, trend="linear")
    assert_allclose(uq.moments(fitted, more).variance, 4)
    with pytest.warns(uq.JaxuqWarning, match="extrapolates in 'c'"):
        uq.moments(fitted, more.replace({"c": 2.5}))


@pytest.mark.extended
def test_a_default_study_of_the_moments_runs_only_valid_values():
    result = uq.run(uq.goals.Moments(), sag, joint(), budget=50, progress=False)
    assert result.converged
    assert is_valid(result.x)
    for found, truth in zip((result.mean, result.variance), true_moments(), strict=True):
        assert found.low <= truth <= found.high
    assert not any("level" in doubt for doubt in result.model.validate().doubts)


@pytest.mark.extended
def test_a_default_study_of_failure_runs_only_valid_values():
    def margin(x):
        return STIFFNESS[int(x[3])] * x[2] / 2.6 - x[1]

    goal = uq.goals.FailureProbability()
    result = uq.run(goal, margin, joint(), budget=60, progress=False)
    truth = SHARES @ stats.norm.sf(np.outer(BOLTS, STIFFNESS) / 2.6, 1, 0.2) @ [0.6, 0.3, 0.1]
    assert result.converged
    assert is_valid(result.x)
    assert result.probability.low <= truth <= result.probability.high
    with pytest.raises(ValueError, match="'bolts' is discrete"):
        uq.reliability.form(margin, joint())


def choices(**others):
    return uq.Inputs(
        {
            "bolts": uq.design_choice(BOLTS),
            "material": uq.design_choice(MATERIALS),
            "depth": uq.design_variable(1, 3),
            **others,
        }
    )


@pytest.mark.extended
def test_a_design_chooses_among_counts_and_labels():
    """The limit needs depth × stiffness × bolts = 27, and steel with 6 bolts is then cheapest."""
    prices = jax.numpy.array([1.0, 2.0, 1.5])

    def cost(m):
        return (
            prices[m.design["material"].astype(int)] * m.design["depth"] + 0.55 * m.design["bolts"]
        )

    goal = uq.goals.RobustDesign(cost, [lambda m: m.mean - 3 * m.std])
    inputs = choices(load=uq.normal(24.0, 1.0))
    result = uq.run(
        goal, lambda x: x[2] * STIFFNESS[int(x[1])] * x[0] - x[3], inputs, budget=50, progress=False
    )
    assert result.design == {
        "bolts": 6,
        "material": "=steel",
        "depth": pytest.approx(1.5, rel=0.01),
    }
    assert np.isin(result.x[:, 0], BOLTS).all()


@pytest.mark.extended
def test_a_minimum_chooses_among_counts_and_labels():
    def bowl(x):
        return (x[0] - 6.2) ** 2 / 4 + (x[2] - 1.7) ** 2 + x[3] * abs(STIFFNESS[int(x[1])] - 1.3)

    result = uq.run(uq.goals.Minimum(), bowl, choices(gain=2.0), budget=40, progress=False)
    wanted = {"bolts": 6, "material": "304", "depth": pytest.approx(1.7, abs=0.05), "gain": 2}
    assert result.design == wanted


def test_a_deck_gets_labels_as_text_and_counts_without_a_point(tmp_path):
    words = ["{{span}}", "{{bolts}}", "{{material:>7}}", "{{load}}"]
    script = "import sys; print(repr(sys.argv[1:4]), file=sys.stderr); print(sys.argv[4])"
    command = uq.Command([sys.executable, "-c", script, *words])
    with pytest.warns(uq.JaxuqWarning, match="No run has"):
        result = uq.run(
            uq.goals.Moments(), command, joint(), budget=2, folder=tmp_path, progress=False
        )
    (first,) = joint().labelled(result.x[:1])
    wanted = ["3.0", f"{first['bolts']:.0f}", first["material"].rjust(7)]
    assert (tmp_path / "runs/0001/try-1/stderr.txt").read_text().strip() == repr(wanted)
    renamed = joint().replace({"material": uq.categorical(["a", "b", "c"], [0.6, 0.3, 0.1])})
    with pytest.raises(ValueError, match="'material' is different"):
        uq.Study(uq.goals.Moments(), renamed, folder=tmp_path)


@pytest.mark.extended
def test_the_command_line_asks_and_is_told_in_labels(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("study.toml").write_text(
        'budget = 50\n[inputs]\nspan = 3.0\nload = {kind = "normal", mean = 1, std = 0.2}\n'
        'bolts = {kind = "discrete", values = [4, 6, 8], probabilities = [0.5, 0.3, 0.2]}\n'
        f'[inputs.material]\nkind = "categorical"\nlabels = {MATERIALS}\n'
    )
    assert main(["ask", "study.toml", "-n", "10", "--out", "todo.csv"]) == 0
    table = pd.read_csv("todo.csv", dtype={"material": str})
    assert set(table["material"]) == {"wood", "'=steel", "304"}
    plain = table.assign(material=table["material"].str.lstrip("'"))
    table.assign(y=sag(joint().read_points(plain))).to_csv("done.csv", index=False)
    capsys.readouterr()
    assert main(["tell", "study.toml", "done.csv", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["told"], report["pending"]) == (10, 0)
    assert main(["analyze", "done.csv", "--study", "study.toml"]) == 0
    Path("done.csv").write_text(Path("done.csv").read_text().replace("wood", "oak"))
    assert main(["tell", "study.toml", "done.csv"]) == 2
    assert "'oak' for 'material'" in capsys.readouterr().err


def small_space():
    laws = {
        "a": uq.discrete([1, 2, 3, 4], [0.7, 0.2, 0.099, 0.001]),
        "b": uq.categorical(list("xyz")),
    }
    return uq.Inputs(laws | {"c": 2.0})


def jagged(x):
    return np.sin(17 * x[..., 0] + 29 * x[..., 0] * x[..., 1])


def test_a_batch_from_a_small_space_has_distinct_points_or_says_why_it_is_short():
    study = uq.Study(uq.goals.Moments(), small_space(), budget=40)
    first = study.ask(9).x
    study.tell(first, jagged(first))
    with pytest.warns(uq.JaxuqWarning, match="Only 3 of the combinations"):
        rest = study.ask(6).x
    assert len(np.unique(np.vstack([first, rest]), axis=0)) == 12
    assert not study.done
    assert not study.can_ask
    study.tell(rest, jagged(rest))
    assert study.done


@pytest.mark.extended
def test_a_study_runs_each_combination_once_and_is_then_exact():
    result = uq.run(uq.goals.Moments(), jagged, small_space(), budget=40, progress=False)
    assert result.calls == len(np.unique(result.x, axis=0)) == 12
    assert result.reason.startswith("every combination")
    weights = np.array([0.7, 0.2, 0.099, 0.001])[result.x[:, 0].astype(int) - 1] / 3
    assert result.mean.value == pytest.approx(weights @ result.y, abs=1e-6)
    # With nothing left to run, a stop cannot wait for more runs.
    smooth = uq.run(uq.goals.Moments(), sum, small_space(), min_runs=20, progress=False)
    assert (smooth.calls, smooth.converged, smooth.unseen_probability) == (12, True, 0)
