import numpy as np
import pytest
from helpers import plane, runs

import jaxuq as uq


@pytest.mark.parametrize("noise", [None, 0.05])
def test_the_gain_is_what_a_run_takes_off_the_variance(noise):
    model = uq.fit(*runs(10), inputs=plane(), noise=noise)
    x = np.asarray(plane().sample(6))
    weights = np.random.default_rng(0).normal(size=(2, 6))

    def variances(model):
        return np.diag(weights @ model.covariance(x) @ weights.T)

    left = np.stack([variances(model.believe(point[None])) for point in x], axis=1)
    functional = model.functional(x, weights)
    np.testing.assert_allclose(functional.variance, variances(model), rtol=1e-8)
    np.testing.assert_allclose(functional.gain(), variances(model)[:, None] - left, rtol=1e-4)
    np.testing.assert_allclose(
        functional.std_reduction(), variances(model)[:, None] ** 0.5 - left**0.5, rtol=1e-4
    )
    np.testing.assert_allclose(model.functional(x, weights[0]).gain(), functional.gain()[0])
    with pytest.raises(ValueError, match="weights has shape"):
        model.functional(x, weights[:, 1:])
