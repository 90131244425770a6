"""Links and sites, against brute force."""

import numpy as np
import pytest
from scipy.special import ndtr

from jaxuq.fitting.forms.partition import GATED, GREATEST, LEAST, PartitionSearch
from jaxuq.fitting.forms.sites import sites_for
from jaxuq.gp.links import Asinh, Identity, Logarithm
from jaxuq.gp.pieces import Extreme, Switch, site_of_bound

DRAWS = 400_000


def draws(mean, variance):
    normal = np.random.default_rng(0).standard_normal((DRAWS, len(mean)))
    return np.array(mean) + np.sqrt(variance) * normal


@pytest.mark.parametrize(
    ("link", "mean", "variance"),
    [
        (Identity(), [0.3], [0.4]),
        (Logarithm(), [0.3], [0.4]),
        (Logarithm(-1), [0.3], [0.4]),
        (Asinh(np.array(-0.5), np.array(2.0)), [0.6], [0.3]),
        (Extreme(2, 1), [0.3, 0.5], [0.4, 0.1]),
        (Extreme(2, -1), [0.3, -0.5], [0.4, 1.0]),
        (Switch(np.array(-9.0), np.array(9.0)), [0.5, 2.0, -1.0], [1.0, 0.2, 0.3]),
    ],
)
def test_a_links_moments_are_those_of_its_draws(link, mean, variance):
    y = link(draws(mean, variance))
    found = link.linearise(np.array([mean]), np.array([variance]))
    assert found.mean[0] == pytest.approx(y.mean(), abs=0.01 * y.std())
    assert found.variance[0] == pytest.approx(y.var(), rel=0.02)


@pytest.mark.parametrize(
    ("link", "mean", "variance"),
    [
        (Asinh(np.array(-0.5), np.array(2.0)), [0.6], [0.3]),
        (Extreme(3, 1), [0.3, 5.0, 4.0], [0.4, 0.1, 0.5]),
        (Switch(np.array(-9.0), np.array(9.0)), [0.5, 0.6, -1.0], [1.0, 0.2, 0.3]),
    ],
)
def test_a_margin_is_as_likely_to_fail_as_the_output(link, mean, variance):
    centre, std = link.margin(np.array([mean]), np.array([variance]))
    fails = np.mean(link(draws(mean, variance)) <= 0)
    assert ndtr(-centre / std)[0] == pytest.approx(fails, abs=0.003)


@pytest.mark.parametrize("side", [1, -1])
def test_a_site_moves_a_normal_as_its_bound_does(side):
    z = draws([0.4], [2.0])[:, 0]
    z = z[side * (z - 1) > 0]
    value, noise = site_of_bound(np.array(0.4), np.array(2.0), 1.0, side)
    variance = 1 / (1 / 2 + 1 / noise)
    assert variance == pytest.approx(z.var(), rel=0.02)
    assert variance * (0.4 / 2 + value / noise) == pytest.approx(z.mean(), abs=0.01)


def test_sites_for_several_bounds_match_rejection_sampling():
    t = np.linspace(0, 3, 5)
    covariance = np.exp(-((t[:, None] - t) ** 2) / 2)
    mean, bounds, sides = 0.2 * t, np.full(5, 0.1), np.array([1, 1, -1, -1, 1])
    z = np.random.default_rng(0).multivariate_normal(mean, covariance, DRAWS)
    holds = np.all(sides * (z - bounds) > 0, axis=1)
    sites = sites_for(mean, covariance, bounds, sides)
    gain = covariance @ np.linalg.inv(covariance + np.diag(sites.noise))
    np.testing.assert_allclose(mean + gain @ (sites.values - mean), z[holds].mean(0), atol=0.03)
    stds = np.sqrt(np.diag(covariance - gain @ covariance))
    np.testing.assert_allclose(stds, z[holds].std(axis=0), rtol=0.1)
    assert sites.evidence == pytest.approx(np.log(holds.mean()), abs=0.05)


@pytest.mark.parametrize("rule", [LEAST, GREATEST, GATED])
@pytest.mark.parametrize("seed", range(3))
def test_runs_are_parted_by_the_piece_that_made_them(rule, seed):
    rng = np.random.default_rng(seed)
    t = rng.standard_normal((70, 3))
    pieces = t @ rng.standard_normal((3, 2)) + 0.1 * t[:, :2] ** 2
    labels = (t.sum(axis=1) > 0).astype(int) if rule == GATED else (rule * pieces).argmin(axis=1)
    y = pieces[np.arange(len(t)), labels]
    found = PartitionSearch(t, (y - y.mean()) / y.std(), t).best(rng)
    assert found.rule == rule
    np.testing.assert_array_equal(found.labels, labels != labels[0])
