"""The value and gradient of mean + 3σ at 100 runs and 8 inputs, beside Monte Carlo differences."""

from functools import partial

import jax
import numpy as np
from report import figure, once, print_machine, print_table, seconds
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import jaxuq as uq

SAMPLES = 100_000


def main() -> None:
    uq.enable_x64()
    problem = uq.problems.borehole()
    x = np.asarray(problem.inputs.design(100))
    y, x = problem.function(x), (x - x.mean(axis=0)) / x.std(axis=0)
    inputs = uq.Inputs({name: uq.normal(0, 0.3) for name in problem.inputs})
    model = uq.fit(x, y, inputs=inputs)
    kernel = kernels.RBF(np.asarray(model.length_scale))
    peer = GaussianProcessRegressor(kernel, optimizer=None, normalize_y=True).fit(x, y)
    noise = 0.3 * np.random.default_rng(0).standard_normal((SAMPLES, 8))

    def cost(means: jax.Array) -> jax.Array:
        laws = {name: uq.normal(mean, 0.3) for name, mean in zip(inputs.names, means, strict=False)}
        m = uq.moments(model, inputs.replace(laws))
        return m.mean + 3 * m.std

    def differences(means: np.ndarray) -> np.ndarray:
        """Forward, with common random numbers, in the peer's fastest chunks."""
        shifts = np.pad(means, (0, 8 - len(means))) + 1e-3 * np.eye(len(means) + 1, 8, -1)
        samples = [
            np.hstack([peer.predict(part + s) for part in np.split(noise, 50)]) for s in shifts
        ]
        costs = np.mean(samples, axis=1) + 3 * np.std(samples, axis=1)
        return (costs[1:] - costs[0]) / 1e-3

    rows = []
    for moving in (2, 8):
        means, value, both = np.zeros(moving), jax.jit(cost), jax.jit(jax.value_and_grad(cost))
        works = [
            partial(lambda f, p: jax.block_until_ready(f(p)), f, means)
            for f in (value, both, differences)
        ]
        compiling = once(works[0]), once(works[1])
        alone, ours, theirs = np.median(
            [[seconds(work, 0.3) for work in works] for _ in range(5)], axis=0
        )
        gap = np.abs(both(means)[1] - differences(means)).max() / np.abs(both(means)[1]).max()
        rows.append(
            [
                moving,
                *map(
                    figure,
                    (
                        1e3 * alone,
                        1e3 * ours,
                        ours / alone,
                        theirs,
                        theirs / ours,
                        100 * gap,
                        compiling[1],
                    ),
                ),
            ]
        )
    print_machine()
    header = [
        "value, ms",
        "with gradient, ms",
        "ratio",
        "differences, s",
        "speed-up",
        "gap, %",
        "compiling, s",
    ]
    print_table(["inputs that move", *header], rows)


if __name__ == "__main__":
    main()
