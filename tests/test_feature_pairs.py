"""Every pair of features is right against brute force, or is refused by name.

The two sets of all the features that go together run by default, and each pair alone on request.
"""

from itertools import combinations, product

import jax
import numpy as np
import pandas as pd
import pytest

import jaxuq as uq

FEATURES = [
    "categories",
    "discrete",
    "fidelities",
    "gradients",
    "noise",
    "scatter",
    "outputs",
    "failures",
    "jit",
]
REFUSED = {
    ("fidelities", "scatter"): "uq.scatter needs one fidelity level",
    ("gradients", "scatter"): "gradients cannot be used with uq.scatter",
    ("noise", "scatter"): "With uq.scatter the noise is fitted",
}
OF_GRADE = np.array([0.0, 1.0, -0.5])
GRADES = [0.5, 0.3, 0.2]
COUNTS = [1, 2, 4]
NOISE = 0.01
SCATTER = 0.2


def inputs_of(features):
    """Continuous inputs stand in for those that are off, so that the cases share compiled code."""
    laws = {"a": uq.uniform(0, 1), "grade": uq.uniform(0, 2), "count": uq.uniform(1, 4)}
    if "categories" in features:
        laws["grade"] = uq.categorical([1, 2, 3], GRADES)
    if "discrete" in features:
        laws["count"] = uq.discrete(COUNTS)
    return uq.Inputs(laws | ({"own": uq.scatter()} if "scatter" in features else {}))


def truth(x, features):
    a, grade, count = x.T[:3]
    effect = OF_GRADE[grade.astype(int)] if "categories" in features else grade / 2
    y = np.column_stack([np.sin(2 * a) + effect + 0.3 * a * count, a**2 - effect + count / 4])
    return y if "outputs" in features else y[:, :1]


def slopes(x, features):
    """Only along a, by central differences."""
    step = 1e-6 * np.eye(x.shape[1])[0]
    found = np.full((*truth(x, features).shape, x.shape[1]), np.nan)
    found[..., 0] = (truth(x + step, features) - truth(x - step, features)) / 2e-6
    return found


def brute_force(features):
    nodes, weights = np.polynomial.legendre.leggauss(12)
    unit = list(zip((nodes + 1) / 2, weights / 2, strict=True))
    grades = enumerate(GRADES) if "categories" in features else [(2 * u, w) for u, w in unit]
    counts = [(1 + 3 * u, w) for u, w in unit]
    if "discrete" in features:
        counts = [(count, 1 / 3) for count in COUNTS]
    cells = np.array(list(product(unit, grades, counts)))
    y, weights = truth(cells[..., 0], features), cells[..., 1].prod(axis=1)
    mean = weights @ y
    return mean, weights @ (y - mean) ** 2 + SCATTER**2 * ("scatter" in features)


def study_of(features):
    """Told its runs as a data frame with labels, whose columns are in another order."""
    inputs = inputs_of(features)
    rng = np.random.default_rng(0)
    x = np.asarray(inputs.design(120 if "scatter" in features else 40))
    y, gradients = truth(x, features), slopes(x, features)
    level = np.ones(len(x), int) * ("fidelities" in features)
    if "fidelities" in features:
        level[16:] = 0
        y[16:] = 0.8 * y[16:] + 0.3 * x[16:, :1]
        gradients[16:] = 0.8 * gradients[16:] + 0.3
    y += rng.normal(size=y.shape) * (
        SCATTER if "scatter" in features else NOISE * ("noise" in features)
    )
    if "failures" in features:
        y[x[:, 0] > 0.9, -1] = np.nan
    study = uq.Study(
        uq.goals.Moments(),
        inputs,
        costs=[0.1, 1] if "fidelities" in features else None,
        noise=NOISE if "noise" in features else None,
    )
    table = pd.DataFrame(inputs.labelled(x)).astype(float).iloc[:, ::-1]
    study.tell(table, y, level, gradients=gradients if "gradients" in features else None)
    return study


def cases():
    together = [name for name in FEATURES if name != "scatter"]
    with_scatter = [name for name in FEATURES if (name, "scatter") not in REFUSED]
    for features in (together, with_scatter):
        yield pytest.param(features, id="-".join(features), marks=pytest.mark.extended)
    for pair in combinations(FEATURES, 2):
        if pair not in REFUSED:
            yield pytest.param(pair, id="-".join(pair), marks=pytest.mark.exhaustive)


@pytest.mark.filterwarnings(r"ignore:\d+ runs failed")
@pytest.mark.parametrize("features", list(cases()))
def test_features_that_go_together(features):
    result = study_of(features).result()
    model, inputs = result.model, result.inputs
    mean, variance = brute_force(features)
    # The scatter's own sampling error is what limits a study that has it.
    widest = 0.25 if "scatter" in features else 0.05
    for found, wanted, scale in (
        (result.mean, mean, variance**0.5),
        (result.variance, variance, variance),
    ):
        assert np.all(np.abs(found.value - wanted) < 1.5 * found.error + 1e-6 * scale)
        assert np.all(found.error < widest * scale)
    new = np.array(inputs.design(20, seed=1))
    new[:, 3:] = 0
    errors = np.reshape(model.predict(new).mean, (20, -1)) - truth(new, features)
    assert np.all(np.sqrt(np.mean(errors**2, axis=0)) < widest * variance**0.5)
    np.testing.assert_allclose(model.y, result.y, atol=1e-9)
    assert bool(result.failures) == ("failures" in features)
    assert (model.slope_count > 0) == ("gradients" in features)
    if "noise" in features:
        np.testing.assert_allclose(model.noise_std, NOISE)
    if "jit" in features:

        def answers(model, x):
            moments = uq.moments(model, inputs)
            return model.x, model.y, model.predict(x).mean, moments.mean, moments.variance

        for inside, outside in zip(jax.jit(answers)(model, new), answers(model, new), strict=True):
            np.testing.assert_allclose(inside, outside, rtol=1e-5, atol=1e-9, strict=True)


@pytest.mark.parametrize("pair", REFUSED, ids="-".join)
def test_features_that_are_refused(pair):
    with pytest.raises(ValueError, match=REFUSED[pair]):
        study_of(pair)
