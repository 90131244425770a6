import os
import re
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import compilations, plane, runs
from scipy.spatial.distance import pdist

import jaxuq as uq
from jaxuq import criteria
from jaxuq.learning.bounds import screens

U = criteria.U(1.0)


def rough_model(n=150, seed=0, **options):
    x, y = runs(n, seed)
    return uq.fit(x, y + np.sin(5 * x[:, 0] * x[:, 1]) / 5, inputs=plane(), **options)


@pytest.fixture(scope="module")
def model():
    return rough_model()


@pytest.fixture(scope="module")
def pool():
    return np.asarray(plane().sample(70_001, seed=1))


def test_scores_equal_the_dense_formula_across_blocks(model, pool):
    rows = np.r_[0:5, 32_766:32_770, 69_998:70_001]
    std = np.sqrt(np.diag(model.covariance(pool[rows])))
    truth = np.abs(model.predict(pool[rows]).mean - 1) / std
    np.testing.assert_allclose(uq.score(model, pool, U)[rows], truth, rtol=1e-3)


def test_every_kind_of_pool_gives_the_same_scores(model, tmp_path):
    generated = uq.Pool(uq.Inputs({name: plane()[name] for name in "ba"}), 40_000, seed=3)
    x = generated[:][:, ::-1]
    np.save(tmp_path / "pool.npy", np.asfortranarray(x))
    truth = uq.score(model, x, U)
    table = pd.DataFrame({"b": x[:, 1], "a": x[:, 0]})
    mapped = np.load(tmp_path / "pool.npy", mmap_mode="r")
    for pool in (generated, tmp_path / "pool.npy", mapped, table, x.tolist(), jax.device_put(x)):
        np.testing.assert_array_equal(uq.score(model, pool, U), truth)
    out = np.lib.format.open_memmap(tmp_path / "out.npy", "w+", float, (40_000,))
    np.testing.assert_array_equal(uq.score(model, x, U, out=out), truth)
    np.testing.assert_array_equal(generated[[39_999, 2]], x[[39_999, 2], ::-1])
    assert (x[:, 0].mean(), x[:, 0].std()) == pytest.approx((1, 0.5), abs=0.01)


@pytest.mark.extended
def test_a_new_pool_size_or_threshold_compiles_nothing(model, pool):
    for function in (uq.score, uq.select):
        function(model, pool, U)
    with compilations() as counts:
        for size in (1, 777, 40_000):
            for function in (uq.score, uq.select):
                function(model, pool[:size], criteria.U(size / 1e4))
    assert not counts


@pytest.mark.parametrize(
    "criterion",
    [
        U,
        criteria.U(50.0),
        criteria.LogEI(),
        *(
            pytest.param(rule, marks=pytest.mark.exhaustive)
            for rule in (criteria.EFF(1.0), criteria.EI(maximise=True), criteria.AEI())
        ),
    ],
)
def test_pruning_returns_what_exhaustive_scoring_would(pool, criterion):
    for seed, k in [(0, 1), (1, 7), (2, 2000)]:
        model = rough_model(seed=seed)
        merits = uq.score(model, pool, criterion) * (1 if criterion.larger_is_better else -1)
        truth = np.argsort(-merits, kind="stable")[:k]
        np.testing.assert_array_equal(uq.select(model, pool, criterion, k), truth)


@pytest.mark.parametrize("options", [{}, {"kernel": "matern32", "trend": "linear", "noise": 0.1}])
@pytest.mark.extended
def test_bounds_hold_everywhere_and_rule_points_out(pool, options):
    model, x = rough_model(**options), np.vstack([pool[:3000], runs(150)[0], 3 * pool[:200]])
    exact = np.asarray(U(model.predict(x)))
    bounds = jax.jit(lambda found: [s.best_score(U, x) for s in found])(screens(model))
    assert len(bounds) == 3
    assert all((bound <= exact).all() for bound in bounds)
    assert np.mean(bounds[-1] > 2) > 0.5


def test_ties_go_to_the_lower_index(model, pool):
    best = uq.select(model, pool[:35_000], U)[0]
    twice = np.tile(pool[:35_000], (2, 1))
    assert uq.select(model, twice, U, 2).tolist() == [best, best + 35_000]


def spread(prediction):
    return prediction.std


def test_a_batch_accounts_for_its_own_picks(pool):
    model, pool = uq.fit(*runs(8), length_scale=0.5), pool[:3000]
    top, batch = (uq.select(model, pool, spread, 4, batch=flag) for flag in (False, True))
    for position, index in enumerate(batch):
        x = np.vstack([runs(8)[0], pool[batch[:position]]])
        refit = uq.fit(x, x[:, 0], length_scale=0.5)
        assert index == np.argmax(refit.predict(pool).std)
    assert pdist(pool[batch]).min() > pdist(pool[top]).min()


def test_several_outputs_need_one_score_to_select(pool):
    x, y = runs()
    model = uq.fit(x, np.column_stack([y, x[:, 0] * x[:, 1]]))
    scores = uq.score(model, pool[:100], U)
    assert uq.select(model.output(1), pool[:100], U)[0] == scores[:, 1].argmin()
    with pytest.raises(ValueError, match=r"model\.output\(i\)"):
        uq.select(model, pool[:100], U)


def test_select_works_under_jit_with_constant_arguments(model, pool):
    picked = jax.jit(lambda: uq.select(model, pool[:500], U, 3))()
    np.testing.assert_array_equal(picked, uq.select(model, pool[:500], U, 3))


def test_bad_pools_name_their_cause(model, pool, tmp_path):
    spoilt = pool.copy()
    spoilt[50_000, 1] = np.nan
    np.save(tmp_path / "cut.npy", pool)
    os.truncate(tmp_path / "cut.npy", 5000)
    np.save(tmp_path / "objects.npy", np.array([{}], dtype=object))
    np.save(tmp_path / "text.npy", np.array([["1", "2"]]))
    (tmp_path / "table.csv").write_text("a,b\n1,2\n")
    (tmp_path / "empty.npy").touch()
    for bad, cause in [
        (spoilt, "row 50000"),
        (pool[:, :1], r"\(n, 2\).*\(70001, 1\)"),
        (pool[:0], "pool of 0 points"),
        (tmp_path / "text.npy", "not real numbers"),
        *(
            (tmp_path / name, "not a whole .npy")
            for name in ("cut.npy", "objects.npy", "table.csv", "empty.npy")
        ),
    ]:
        with pytest.raises(ValueError, match=cause):
            uq.select(model, bad, U)
    with pytest.raises(TypeError, match="instance"):
        uq.score(model, pool, criteria.U)


@pytest.mark.extended
def test_pools_shard_over_three_devices():
    program = """
import jax, numpy as np, jaxuq as uq
from jaxuq.learning import blocks
uq.enable_x64()
pool = np.random.default_rng(0).uniform(size=(40_000, 2))
model = uq.fit(pool[:60], np.sin(9 * pool[:60].prod(axis=1)), length_scale=0.3)
truth = np.asarray(uq.criteria.U(0.5)(model.predict(pool)))
np.testing.assert_allclose(uq.score(model, pool, uq.criteria.U(0.5)), truth, rtol=1e-3)
assert (uq.select(model, pool, uq.criteria.U(0.5), 5) == np.argsort(truth)[:5]).all()
worker = lambda _, x: 0 * x[:, 0] + jax.lax.axis_index("pool")
print(np.bincount(np.asarray(blocks.evaluate(worker, None, pool[:3072], 3072, 256), int)[:3072]))
"""
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=3"}
    done = subprocess.run(
        [sys.executable, "-c", program], env=os.environ | flags, capture_output=True, text=True
    )
    assert done.stdout.strip() == "[1024 1024 1024]", done.stderr


def test_fit_predict_moments_and_score_export_for_cuda_without_host_callbacks():
    inputs = plane().replace({"b": uq.weibull(mean=1.0, cov=0.2)})

    def everything(x, y, pool):
        model = uq.fit(x, y)
        scores = uq.score(model, pool, criteria.EI())
        return model.predict(pool).std, uq.moments(model, inputs).variance, scores

    shapes = [jax.ShapeDtypeStruct(shape, float) for shape in [(30, 2), (30,), (50_000, 2)]]
    text = jax.export.export(jax.jit(everything), platforms=["cuda"])(*shapes).mlir_module()
    assert "stablehlo.while" in text
    calls = set(re.findall(r"custom_call @([\w.]+)", text))
    assert not [call for call in calls if re.search("callback|lapack|python", call)]
    assert not re.search(r"stablehlo\.(send|recv|outfeed|infeed)", text)
