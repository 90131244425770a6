import os
import subprocess
import sys
from functools import partial

import jax
import mpmath
import numpy as np
import pandas as pd
import pytest
from helpers import compilations, plane, require_no_host_code, runs
from scipy.spatial.distance import pdist

import jaxuq as uq
from jaxuq import criteria
from jaxuq.scoring import selection
from jaxuq.scoring.blocks import BLOCK, Devices
from jaxuq.scoring.bounds import screens
from jaxuq.scoring.pools import open_pool
from jaxuq.scoring.scoring import exact_scores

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


def test_scores_equal_the_dense_formula_across_blocks(pool):
    # Without noise, round-off alone moves a variance by up to 0.3 %, differently on each processor.
    model = rough_model(noise=0.01)
    rows = np.r_[0:5, 32_766:32_770, 69_998:70_001]
    std = np.sqrt(np.diag(model.covariance(pool[rows])))
    truth = np.abs(model.predict(pool[rows]).mean - 1) / std
    np.testing.assert_allclose(uq.score(model, pool, U)[rows], truth, rtol=1e-6)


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
        function(model, pool[:2000], U)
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


def two_levels():
    x, y = runs(150)
    level = np.arange(150) % 3 == 0
    return uq.fit(x, y + level * np.sin(5 * x[:, 0] * x[:, 1]) / 5, fidelity=level.astype(int))


def with_slopes():
    x = runs(30)[0]
    wave = 3 * x[:, 0] * x[:, 1]
    return uq.fit(x, 1 + np.sin(wave), gradients=3 * np.cos(wave)[:, None] * x[:, ::-1])


def of_logarithm():
    x, y = runs(150)
    return uq.fit(x, np.exp(y - 1 + np.sin(5 * x.prod(axis=1)) / 5), transform="log")


KINDS = {
    "single": rough_model,
    "noisy": partial(rough_model, kernel="matern32", trend="linear", noise=0.1),
    "ensemble": partial(rough_model, 100, method="ensemble", transform=None),
    "co-kriging": two_levels,
    "slopes": with_slopes,
    "logarithm": of_logarithm,
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.extended
def test_bounds_hold_everywhere_and_rule_points_out(pool, kind):
    model = KINDS[kind]()
    x = np.vstack([pool[:3000], runs(150)[0], 3 * pool[:200]])
    prediction = model.predict(x)
    improvement = criteria.EI(1.0)
    bounds = jax.jit(lambda found: [[s.best_score(c, x) for c in (U, improvement)] for s in found])
    least_u, most_improvement = np.swapaxes(bounds(screens(model)), 0, 1)
    assert len(least_u) >= 2
    assert np.all(least_u <= np.asarray(U(prediction)))
    assert np.all(most_improvement >= np.asarray(improvement(prediction)))
    assert np.mean(least_u[-1] > 0.01) > 0.5  # The best of a pool has a far smaller U.
    truth = np.argsort(uq.score(model, pool[:20_000], U), kind="stable")[:5]
    np.testing.assert_array_equal(uq.select(model, pool[:20_000], U, 5), truth)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.extended
def test_a_large_pool_is_predicted_as_a_few_points_are(pool, kind):
    model = KINDS[kind]()
    few = model.predict(pool[:100])
    many = model.predict(pool)
    # These fits are as ill-conditioned as the jitter allows, so round-off shows in both.
    assert np.all(np.abs(many.mean[:100] - few.mean) < 0.02 * few.std)
    np.testing.assert_allclose(many.std[:100], few.std, rtol=0.02)


@pytest.mark.parametrize("length", [3.0, 0.3, 0.01])
def test_many_points_match_extended_precision_at_any_length_scale(length):
    """Short length scales make the exponent's matrix product inexact, so they must avoid it."""
    x, y = runs(12)
    x = np.vstack([x, x + length / 100])
    y = np.append(y, y + 0.01)
    model = uq.fit(x, y, length_scale=length, process_std=1.0, trend="zero")
    points = np.resize(x + length / 30, (512, 2))
    with mpmath.workdps(50):

        def kernel(a, b):
            squares = (
                [sum((mpmath.mpf(p) - q) ** 2 for p, q in zip(u, v, strict=True)) for v in b]
                for u in a
            )
            return mpmath.matrix([[mpmath.exp(-s / 2 / length**2) for s in row] for row in squares])

        across = kernel(points[:6], x)
        weights = across * (kernel(x, x) + float(model.jitter) * mpmath.eye(len(x))) ** -1
        mean = np.array((weights * mpmath.matrix(y)).tolist(), float).ravel()
        std = np.sqrt([float(1 - (weights[i, :] * across[i, :].T)[0]) for i in range(6)])
    found = model.predict(points)
    np.testing.assert_allclose(found.std[:6], std, rtol=1e-3)
    assert np.all(np.abs(found.mean[:6] - mean) < 0.2 * std + 1e-3 * np.abs(mean - y[:6]))


def test_an_ensemble_repeats_no_member():
    model = uq.fit(*runs(), method="ensemble", kernel="matern52", trend="constant", length_scale=1)
    assert model.mixture.members == 1


def test_a_pool_on_the_device_stays_there(model, pool, monkeypatch):
    on_device = jax.device_put(pool)
    best = uq.select(model, pool, U, 3)
    moved = []

    def recording(function):
        def record(tree, *arguments, **keywords):
            is_upload = function is not np.asarray
            leaves = jax.tree.leaves(tree)
            moved.extend(np.size(a) for a in leaves if isinstance(a, jax.Array) != is_upload)
            return function(tree, *arguments, **keywords)

        return record

    monkeypatch.setattr(np, "asarray", recording(np.asarray))
    monkeypatch.setattr(jax, "device_put", recording(jax.device_put))
    found = uq.select(model, on_device, U, 3)
    monkeypatch.undo()
    np.testing.assert_array_equal(found, best)
    assert 0 < max(moved) < BLOCK


def test_a_short_pool_gets_a_short_block_on_an_accelerator(model, pool):
    devices = Devices()
    devices.are_cpus = False
    ((_, count, rows),) = open_pool(pool[:10], model, devices).blocks()
    assert len(rows) == 512
    scores = devices.evaluate(exact_scores, (model, U), rows, count, devices.chunk_size(160))
    np.testing.assert_allclose(scores[:10], uq.score(model, pool[:10], U), rtol=1e-3)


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


def on_grid(count, **options):
    """A bowl over 5 × 5 values, of which `count` are run, its lowest among them."""
    inputs = uq.Inputs({name: uq.discrete([0.0, 0.1, 0.2, 0.3, 0.4]) for name in "ab"})
    x = np.indices((5, 5)).reshape(2, -1).T[np.arange(count) * 7 % 25] / 10
    return inputs, x, uq.fit(x, np.sum((x + 0.1) ** 2, axis=1), inputs=inputs, **options)


def cells(x):
    return [tuple(row) for row in np.rint(10 * x).astype(int).tolist()]


@pytest.mark.parametrize("kind", ["array", "generated", "on the device", "rounded", "sorted"])
def test_a_batch_from_a_pool_with_repeats_has_distinct_new_points(kind):
    inputs, x, model = on_grid(16)
    generated = uq.Pool(inputs, 1000)
    points = generated[:]
    if kind == "rounded":
        points = points * (1 + 2e-16 * np.arange(4).repeat(250)[:, None])
    if kind == "sorted":  # A whole block has nothing new.
        points = np.vstack([np.zeros((BLOCK + 5, 2)), points])
    pool = {"generated": generated, "on the device": jax.device_put(points)}.get(kind, points)
    picks = cells(points[uq.select(model, pool, criteria.LogEI(), 6, batch=True)])
    assert len(set(picks) - set(cells(x))) == 6


def test_a_batch_takes_the_runs_last_and_says_when_the_pool_is_spent():
    inputs, x, model = on_grid(20)
    pool = uq.Pool(inputs, 1000)
    with pytest.warns(uq.JaxuqWarning, match="25 of k = 30"):
        picks = cells(pool[uq.select(model, pool, criteria.LogEI(), 30, batch=True)])
    assert len(set(picks)) == len(picks) == 25
    assert set(picks[5:]) == set(cells(x))


def test_a_noisy_batch_may_repeat_a_run_but_not_a_pick():
    inputs, _, model = on_grid(20, noise=1e-3)
    pool = uq.Pool(inputs, 1000)
    picks = cells(pool[uq.select(model, pool, criteria.AEI(), 6, batch=True)])
    assert picks[0] == (0, 0)
    assert len(set(picks)) == 6


def test_a_pruned_batch_skips_repeats_as_an_exhaustive_one_does(model, pool):
    points = np.tile(pool[:3000], (3, 1))
    criterion = criteria.EI(best=100.0)  # A believed pick stays the best.
    picks = uq.select(model, points, criterion, 3, batch=True)
    np.testing.assert_array_equal(picks, np.argsort(model.predict(pool[:3000]).mean)[:3])


def test_a_table_of_numbered_labels_is_read_once():
    inputs = uq.Inputs({"grade": uq.categorical([1, 2, 3]), "a": uq.uniform(0, 1)})
    x = np.asarray(inputs.design(20))
    model = uq.fit(x, 10 * 2 ** x[:, 0] + x[:, 1], inputs=inputs)
    columns = {"a": [0.5] * 4, "grade": [2, 1, 1, 3]}
    gain = criteria.EI(best=50.5)
    for pool in (columns, pd.DataFrame(columns)):
        np.testing.assert_allclose(uq.score(model, pool, gain), [30, 40, 40, 10], atol=0.01)
        assert uq.select(model, pool, gain, 3, batch=True).tolist() == [1, 0, 3]


def test_a_masked_cell_of_a_pool_is_not_scored(model, pool):
    masked = np.ma.masked_array(pool[:4], [[0, 0], [0, 0], [0, 1], [0, 0]])
    with pytest.raises(ValueError, match="row 2"):
        uq.score(model, masked, U)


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
        (jax.device_put(spoilt), "row 50000"),
        (jax.device_put(pool[:0]), "pool of 0 points"),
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
from jaxuq.scoring import blocks
uq.enable_x64()
pool = np.random.default_rng(0).uniform(size=(40_000, 2))
model = uq.fit(pool[:60], np.sin(9 * pool[:60].prod(axis=1)), length_scale=0.3)
truth = np.asarray(uq.criteria.U(0.5)(model.predict(pool)))
np.testing.assert_allclose(uq.score(model, pool, uq.criteria.U(0.5)), truth, rtol=1e-3)
assert (uq.select(model, pool, uq.criteria.U(0.5), 5) == np.argsort(truth)[:5]).all()
worker = lambda _, x: 0 * x[:, 0] + jax.lax.axis_index("pool")
devices = blocks.Devices()
workers = devices.evaluate(worker, None, pool[:3072], 3072, 256)
print(np.bincount(np.asarray(workers, int)))

def check(pool, wanted):
    assert blocks.Devices(pool).mesh.devices.tolist() == wanted
    np.testing.assert_allclose(uq.score(model, pool, uq.criteria.U(0.5)), truth, rtol=1e-3)
    assert (uq.select(model, pool, uq.criteria.U(0.5), 5) == np.argsort(truth)[:5]).all()
    assert uq.select(model, pool, uq.criteria.U(0.5), 2, batch=True)[0] == truth.argmin()

last = jax.devices()[2]
check(jax.device_put(pool, last), [last])
with jax.default_device(last):
    check(pool, [last])
with jax.set_mesh(jax.make_mesh((2,), ("rows",), devices=jax.devices()[:2])):
    check(pool, jax.devices()[:2])
    check(jax.device_put(pool, jax.P("rows")), jax.devices()[:2])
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
    require_no_host_code(jax.export.export(jax.jit(everything), platforms=["cuda"])(*shapes))


@pytest.mark.extended
def test_an_ensemble_and_its_pruned_pool_export_for_cuda():
    model = KINDS["ensemble"]()
    devices = Devices()

    def one_block(model, screen, rows):
        best = devices.evaluate(selection._best_scores, (screen, U), rows, BLOCK, BLOCK)
        left, _ = selection._at_least(selection._Survivors(rows, None, BLOCK), best, -1, -2.0, 0)
        scores = devices.evaluate(exact_scores, (model, U), left.rows, left.count, BLOCK)
        return scores, model.predict(rows).std, uq.moments(model, plane()).variance

    arguments = model, screens(model)[0], np.zeros((BLOCK, 2))
    require_no_host_code(jax.export.export(jax.jit(one_block), platforms=["cuda"])(*arguments))
