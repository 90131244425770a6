import numpy as np
import numpyro.distributions as dist
import pytest

import jaxuq as uq


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:NUTS has R-hat 1.0")  # A few divergences, in any units.
def test_priors_in_very_large_or_small_units_give_the_same_posterior():
    x = np.linspace(0, 3, 7)
    y = np.sin(2 * x) + x

    def sampled(length, size):
        priors = {
            "length_scale": dist.Gamma(4.0, 4.0 / length),
            "process_std": dist.LogNormal(np.log(size), 0.5),
        }
        model = uq.fit(length * x, size * y, method="nuts", priors=priors)
        assert model.diagnostics.r_hat < 1.1
        return float(model.length_scale[0]) / length, float(model.process_std) / size

    assert sampled(1e10, 1e-10) == pytest.approx(sampled(1.0, 1.0), rel=0.15)
