"""A surrogate's moments inside optax, SciPy and NumPyro."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from numpyro.infer import MCMC, NUTS
from scipy.optimize import minimize

import jaxuq as uq

uq.enable_x64()

# One surrogate covers every thickness that will be tried, and the load.
inputs = uq.Inputs({"thickness": uq.uniform(1.0, 4.0), "load": uq.normal(10.0, 1.0)})
x = np.asarray(inputs.design(30))
model = uq.fit(x, x[:, 0] + 0.5 * x[:, 1] / x[:, 0], inputs=inputs)


def moments(nominal: jax.Array) -> uq.OutputMoments:
    return uq.moments(model, inputs.replace({"thickness": uq.normal(nominal, 0.05)}))


def cost(nominal: jax.Array) -> jax.Array:
    m = moments(nominal)
    return m.mean + 3 * m.std


value_and_gradient = jax.jit(jax.value_and_grad(cost))


def with_optax() -> float:
    optimiser = optax.adam(0.05)
    nominal = jnp.array(1.5)
    state = optimiser.init(nominal)
    for _ in range(200):
        update, state = optimiser.update(value_and_gradient(nominal)[1], state)
        nominal = optax.projections.projection_box(nominal + update, 1.2, 3.8)
    return float(nominal)


def with_scipy() -> float:
    found = minimize(lambda p: value_and_gradient(p[0]), [1.5], jac=True, bounds=[(1.2, 3.8)])
    return float(found.x[0])


def with_numpyro(measured: np.ndarray) -> np.ndarray:
    """Which nominal thickness do measurements of many parts point to?"""

    def forward() -> None:
        m = moments(numpyro.sample("nominal", dist.Uniform(2.5, 3.8)))
        numpyro.sample("measured", dist.Normal(m.mean, m.std), obs=measured)

    chain = MCMC(NUTS(forward), num_warmup=100, num_samples=200, progress_bar=False)
    chain.run(jax.random.key(0))
    return np.asarray(chain.get_samples()["nominal"])


if __name__ == "__main__":
    print(f"best nominal thickness: {with_optax():.4f} by optax, {with_scipy():.4f} by SciPy")
    thickness, load = np.random.default_rng(0).normal([3.2, 10], [0.05, 1], (200, 2)).T
    draws = with_numpyro(thickness + 0.5 * load / thickness)
    print(f"parts made at 3.2 point to {draws.mean():.3f} ± {draws.std():.3f}")
