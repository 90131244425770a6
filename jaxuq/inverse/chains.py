"""NumPyro's NUTS on the posterior (Hoffman and Gelman 2014), and the checks of its chains.

Tempering has found the posterior already. Its draws start the chains, and its covariance is their
mass matrix, so the warm-up has only the step size to learn.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer.hmc import hmc

from jaxuq.inverse.clusters import Clusters
from jaxuq.inverse.density import PosteriorDensity
from jaxuq.inverse.weighted import PosteriorSample
from jaxuq.numerics.compiling import compiled

# The chains, their least effective number of draws and their worst R-hat are as Vehtari, Gelman,
# Simpson, Carpenter and Bürkner (2021) advise.
CHAINS = 4
LEAST_EFFECTIVE = 400
_WORST_R_HAT = 1.01
# In each chain: the usual number.
DRAWS = 1000
# Dual averaging settles a step size within about a hundred steps.
_WARM_UP = 200
# Up to 64 gradients for a draw. A ridge that needs more is served better by tempering.
_TREE_DEPTH = 6
# Above NumPyro's 0.8, so that steps are short enough for the narrow parts of a curved posterior.
_ACCEPTANCE = 0.9


class Chains(NamedTuple):
    """Draws of the scores, with the worst R-hat and effective number of centres and spreads."""

    scores: Float[np.ndarray, "chains draws dim"]
    r_hat: float
    effective_count: float
    divergences: int

    @classmethod
    def of(cls, scores: Float[np.ndarray, "chains draws dim"], divergences: int) -> "Chains":
        offsets = scores - scores.mean(axis=(0, 1))
        # Chains may agree on the centre and not on the spread.
        watched = np.concatenate([offsets, np.abs(offsets)], axis=-1)
        with np.errstate(all="ignore"):  # A chain that never moved gives NaN, and so fails.
            r_hat = np.max(split_gelman_rubin(watched))
            # Draws that alternate can give a negative number, which stands for a very large one.
            count = np.min(np.abs(effective_sample_size(watched)))
        return cls(scores, float(r_hat), float(count), divergences)

    @property
    def have_mixed(self) -> bool:
        is_enough = self.effective_count >= LEAST_EFFECTIVE
        return self.r_hat <= _WORST_R_HAT and is_enough and self.divergences == 0

    @property
    def account(self) -> str:
        return (
            f"R-hat {self.r_hat:.3f}, {self.effective_count:,.0f} effective draws, "
            f"{self.divergences} divergences"
        )


def run_chains(
    density: PosteriorDensity, sample: PosteriorSample, rng: np.random.Generator
) -> Chains:
    _, (centre,), (root,) = Clusters.of_members(sample.scores, sample.weights[None])
    starts = np.linalg.solve(root, (sample.draws(DRAWS, rng)[:CHAINS] - centre).T).T
    arguments = jax.device_put((density, centre, root))
    seeds = rng.integers(2**31, size=CHAINS)
    running = [_chain(*arguments, *each) for each in zip(starts, seeds, strict=True)]
    white, has_diverged = map(np.array, zip(*running, strict=True))
    return Chains.of(centre + white @ root.T, int(has_diverged.sum()))


@compiled
def _chain(
    density: PosteriorDensity,
    centre: Float[Array, " dim"],
    root: Float[Array, "dim dim"],
    start: Float[Array, " dim"],
    seed: Array,
) -> tuple[Float[Array, "draws dim"], Bool[Array, " draws"]]:
    """One chain, in whitened scores. The density is an argument, so studies share this code."""

    @jax.jit  # It is traced once, for the first state and for the steps.
    def potential(white: Float[Array, " dim"]) -> Float[Array, ""]:
        return -density.log_at_scores((centre + root @ white)[None])[0]

    first_state, advance = hmc(potential, algo="NUTS")
    state = first_state(
        start,
        _WARM_UP,
        adapt_mass_matrix=False,
        target_accept_prob=_ACCEPTANCE,
        max_tree_depth=_TREE_DEPTH,
        rng_key=jax.random.key(seed),
    )

    def step(state: NamedTuple, _: None) -> tuple[NamedTuple, tuple[Array, Array]]:
        following = advance(state)
        return following, (following.z, following.diverging)

    _, (white, has_diverged) = jax.lax.scan(step, state, length=_WARM_UP + DRAWS)
    return white[_WARM_UP:], has_diverged[_WARM_UP:]
