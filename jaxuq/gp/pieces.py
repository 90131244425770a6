"""Outputs that are smooth piece by piece: kinks where modes cross, and jumps between regimes.

`Extreme` is the least or greatest of several processes, as a system's margin is of its modes.
`Switch` jumps from one process to another where a third changes sign. Both are `Link`s, and
`fitting/` decides whether the runs call for one.

A run is a value of one piece, and only bounds the other processes. A bound is stored as a noisy
value that moves the posterior as far: a site, in the terms of expectation propagation.
"""

from typing import Any, ClassVar

import equinox as eqx
import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Bool, Float

from jaxuq.checks import Numbers, array_module, is_concrete
from jaxuq.gp.links import TINY, Latent, Linearised, Link, Observation, Values

# A bound that holds by more standard deviations than this says nothing. One that fails by more is
# round-off, or is beyond what a normal can follow.
_FURTHEST_BOUND = 12.0
# A site's variance is at most this many times the process's own, which leaves it without effect.
_WEAKEST_SITE = 1e6
# A mean is at least this many stds from its bound at a run, where the bound is in fact certain.
_ROOM = 1.25
# Past this many standard deviations a normal's tail underflows.
_FURTHEST_SCORE = 37.0


def site_of_bound(mean: Values, variance: Values, bound: Values, side: Values | int) -> Observation:
    """The noisy value that moves a normal z as learning that side × (z − bound) > 0 does.

    Conditioning on it gives z the mean and the variance of the truncated normal. This is the moment
    matching of expectation propagation (Minka, 2001).
    """
    xp = array_module(mean, variance, bound, side)
    std = xp.sqrt(variance + TINY)
    clearance = xp.clip(side * (mean - bound) / std, -_FURTHEST_BOUND, _FURTHEST_BOUND)
    hazard = _density(clearance) / _special(clearance).ndtr(clearance)
    removed = xp.maximum(hazard * (hazard + clearance), 1 / _WEAKEST_SITE)
    return Observation(mean + side * std / (hazard + clearance), std**2 * (1 / removed - 1))


class _Piecewise(Link):
    """A link whose output equals one of its pieces: the processes from `principal` on."""

    is_piecewise: ClassVar[bool] = True

    def with_outputs(self, y: Values, z: Latent, is_exact: Bool[Numbers, "*m J"]) -> Latent:
        is_piece = np.arange(self.count) >= self.principal
        return array_module(y, z).where(is_exact & _row(is_piece, z), y[..., None], z)


class Extreme(_Piecewise):
    """The least of several processes, or with a `sign` of −1 the greatest."""

    pieces: int = eqx.field(static=True)
    sign: int = eqx.field(static=True)

    @property
    def count(self) -> int:
        return self.pieces

    @property
    def label(self) -> str:
        return f"{'least' if self.sign > 0 else 'greatest'} of {self.pieces} pieces"

    def __call__(self, z: Latent) -> Values:
        return self.sign * (self.sign * z).min(axis=-1)

    def linearise(self, mean: Latent, variance: Latent) -> Linearised:
        """The moments of the least of normals, by the recursion of Clark (1961).

        The pieces join one at a time, and the least so far is taken to be normal. A piece's slope
        is its chance of being the least, scaled so that the slopes give the same variance.
        """
        xp = array_module(mean, variance)
        shrinkage = self._shrinkage(mean, variance)
        variance = variance * shrinkage**2
        least = self.sign * mean[..., 0]
        spread = variance[..., 0]
        chances = [xp.ones_like(least)]
        for piece in range(1, self.pieces):
            other = self.sign * mean[..., piece]
            std = xp.sqrt(spread + variance[..., piece] + TINY)
            gap = xp.clip((other - least) / std, -_FURTHEST_SCORE, _FURTHEST_SCORE)
            stays, yields = _chances(gap)
            density = _density(gap)
            least = stays * least + yields * other - std * density
            crossing = gap**2 * stays * yields + gap * density * (yields - stays) - density**2
            spread = stays * spread + yields * variance[..., piece] + std**2 * crossing
            spread = xp.maximum(spread, TINY)
            chances = [chance * stays for chance in chances] + [yields]
        slopes = xp.stack(chances, axis=-1)
        linear = xp.sum(slopes**2 * variance, axis=-1) + TINY
        return Linearised(
            self.sign * least, spread, slopes * shrinkage * xp.sqrt(spread / linear)[..., None]
        )

    def margin(self, mean: Latent, variance: Latent) -> tuple[Values, Values]:
        """Judge the output's sign by the piece that is likeliest to decide it."""
        std = np.sqrt(variance + TINY) * self._shrinkage(mean, variance)
        return _with_score(self(mean), self(mean / std))

    def of_draws(self, z: Latent, mean: Latent, variance: Latent) -> Values:
        return self(mean + (z - mean) * self._shrinkage(mean, variance))

    def _shrinkage(self, mean: Latent, variance: Latent) -> Latent:
        """The factor on the std of each piece that lies beyond the output. See `_sharpening`."""
        return 1 / _sharpening(mean - self(mean)[..., None], variance)

    def observe(self, y: Values, mean: Latent, variance: Latent) -> Observation:
        """Give each run to the piece that likeliest made it, and bound the others by it."""
        xp = array_module(y, mean, variance)
        y = y[..., None]
        beyond = _special(y, mean).log_ndtr(self.sign * (mean - y) / xp.sqrt(variance + TINY))
        owner = xp.argmax(_log_density(y, mean, variance) - beyond, axis=-1)
        is_owner = owner[..., None] == _row(np.arange(self.pieces), mean)
        sites = site_of_bound(mean, variance, y, self.sign)
        return Observation(xp.where(is_owner, y, sites.values), xp.where(is_owner, 0, sites.noise))

    def at_runs(self, z: Latent, is_exact: Bool[Numbers, "*m J"]) -> Values:
        return self(array_module(z, is_exact).where(is_exact, z, self.sign * np.inf))


class Switch(_Piecewise):
    """A jump between two regimes: y = z₁ where the gate z₀ is positive, and else z₂.

    `low` and `high` are the least and the greatest output of the runs that it was fitted to.
    """

    low: Float[Numbers, ""]
    high: Float[Numbers, ""]
    principal: ClassVar[int] = 1
    count: ClassVar[int] = 3
    label: ClassVar[str] = "jump between 2 pieces"

    def __call__(self, z: Latent) -> Values:
        return array_module(z).where(z[..., 0] > 0, z[..., 1], z[..., 2])

    def of_draws(self, z: Latent, mean: Latent, variance: Latent) -> Values:
        gate = mean[..., 0] + (z[..., 0] - mean[..., 0]) / _sharpening(
            mean[..., 0], variance[..., 0]
        )
        return array_module(z, gate).where(gate > 0, z[..., 1], z[..., 2])

    def linearise(self, mean: Latent, variance: Latent) -> Linearised:
        """The moments of a mixture of the two regimes, weighted by the chance of each."""
        xp = array_module(mean, variance)
        gate_std = xp.sqrt(variance[..., 0] + TINY)
        score = mean[..., 0] / gate_std * _sharpening(mean[..., 0], variance[..., 0])
        first, second = _chances(score)
        first_mean, first_variance = self._tempered(mean[..., 1], variance[..., 1], first)
        second_mean, second_variance = self._tempered(mean[..., 2], variance[..., 2], second)
        step = first_mean - second_mean
        expected = first * first_mean + second * second_mean
        total = first * first_variance + second * second_variance + first * second * step**2
        # The side errs as the gate does only near the boundary, where its std is a half.
        across = step / gate_std * xp.exp(-(score**2) / 2) / 2
        own = xp.stack([first**2 * first_variance, second**2 * second_variance], axis=-1)
        of_regimes = xp.sqrt(own + TINY) / xp.sqrt(variance[..., 1:] + TINY)
        return Linearised(expected, total, xp.concatenate([across[..., None], of_regimes], axis=-1))

    def _tempered(self, mean: Values, variance: Values, chance: Values) -> tuple[Values, Values]:
        """Where a regime is unlikely it is an extrapolation, and is kept to the runs' range.

        A small chance of a wild value would otherwise rule the output's variance.
        """
        xp = array_module(self, mean, variance, chance)
        within = xp.clip(mean, self.low, self.high)
        bounded = xp.minimum(variance, (self.high - self.low) ** 2 / 4)
        trust = chance**2
        return within + trust * (mean - within), bounded + trust**2 * (variance - bounded)

    def margin(self, mean: Latent, variance: Latent) -> tuple[Values, Values]:
        """Match the chance of y ≤ 0, which is the regimes' own weighted by the gate's."""
        gate, *regimes = np.moveaxis(mean / np.sqrt(variance + TINY), -1, 0)
        gate = gate * _sharpening(mean[..., 0], variance[..., 0])
        log_chances = scipy.special.log_ndtr([gate, -gate])
        fails, holds = (
            np.logaddexp(*(log_chances + scipy.special.log_ndtr(side * np.array(regimes))))
            for side in (-1, 1)
        )
        score = np.sign(fails - holds) * scipy.special.ndtri_exp(np.minimum(fails, holds))
        return _with_score(self(mean), score)

    def observe(self, y: Values, mean: Latent, variance: Latent) -> Observation:
        """Give each run to the regime that likeliest made it, and bound the gate to that side."""
        xp = array_module(y, mean, variance)
        gate = mean[..., 0] / xp.sqrt(variance[..., 0] + TINY)
        log_ndtr = _special(gate).log_ndtr
        densities = _log_density(y[..., None], mean, variance)
        is_first = densities[..., 1] + log_ndtr(gate) >= densities[..., 2] + log_ndtr(-gate)
        site = site_of_bound(mean[..., 0], variance[..., 0], 0.0, xp.where(is_first, 1, -1))
        is_owner = xp.stack([is_first, ~is_first], axis=-1)
        values = xp.where(is_owner, y[..., None], mean[..., 1:])
        noise = xp.where(is_owner, 0, silent_noise(variance[..., 1:]))
        return Observation(
            xp.concatenate([site.values[..., None], values], axis=-1),
            xp.concatenate([site.noise[..., None], noise], axis=-1),
        )

    def at_runs(self, z: Latent, is_exact: Bool[Numbers, "*m J"]) -> Values:
        is_first = is_exact[..., 1] & (~is_exact[..., 2] | (z[..., 0] > 0))
        return array_module(z, is_exact).where(is_first, z[..., 1], z[..., 2])


def silent_noise(variance: Values) -> Values:
    """A noise variance so large that an observation with it has no effect."""
    return _WEAKEST_SITE * (variance + TINY)


def _sharpening(distance: Values, variance: Values) -> Values:
    """By how much a process is surer to keep its `distance` from a bound than its variance says.

    A normal that stands for a bounded value has a tail past the bound, which the value has not.
    Runs there would never remove it. So past `_ROOM` stds the score grows ever faster.
    """
    xp = array_module(distance, variance)
    score = xp.abs(distance) / xp.sqrt(variance + TINY)
    return xp.exp(xp.clip(score - _ROOM, 0, 2) ** 2)


def _special(*values: Any) -> Any:
    """The special functions of SciPy for concrete values, and of JAX for traced ones."""
    return scipy.special if is_concrete(values) else jax.scipy.special


def _row(values: np.ndarray, like: Latent) -> np.ndarray:
    """Give `values` leading axes of length one, so that they broadcast against `like`."""
    return values.reshape((1,) * (like.ndim - 1) + (-1,))


def _density(score: Values) -> Values:
    return array_module(score).exp(-(score**2) / 2) / np.sqrt(2 * np.pi)


def _log_density(y: Values, mean: Latent, variance: Latent) -> Latent:
    """The normal log density of `y`, up to a constant."""
    log = array_module(y, mean, variance).log
    return -((y - mean) ** 2 / (variance + 1e-100) + log(variance + 1e-100)) / 2


def _chances(score: Values) -> tuple[Values, Values]:
    """Φ(score) and its complement, each with all its digits."""
    score = array_module(score).clip(score, -_FURTHEST_SCORE, _FURTHEST_SCORE)
    return _special(score).ndtr(score), _special(score).ndtr(-score)


def _with_score(
    level: Float[np.ndarray, "*m"], score: Float[np.ndarray, "*m"]
) -> tuple[Values, Values]:
    """A mean of the size of `level`, and the std that puts it `score` stds above zero."""
    size = np.abs(level) + 1e-100
    return np.copysign(size, score), size / np.clip(np.abs(score), 1e-8, 1e100)
