import pickle

import jax
import numpy as np
import pytest
from helpers import runs
from sklearn.utils.estimator_checks import parametrize_with_checks

import jaxuq as uq
from jaxuq.scikit_learn import KrigingRegressor


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore::jaxuq.JaxuqWarning")
@parametrize_with_checks([KrigingRegressor()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_it_predicts_as_a_model_does_even_in_a_float32_process():
    (x, y), (new, _) = runs(20), runs(9, seed=4)
    truth = uq.fit(x, y).predict(new)
    with jax.enable_x64(False):
        regressor = pickle.loads(pickle.dumps(KrigingRegressor(noise=None).fit(x, y)))
        mean, std = regressor.predict(new, return_std=True)
    np.testing.assert_allclose(mean, truth.mean, rtol=1e-8)
    np.testing.assert_allclose(std, truth.std, rtol=1e-4)
