"""A model's moments as a function of the design, cheap enough to search."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuq.checks import Numbers, as_generator
from jaxuq.design.space import DesignSpace
from jaxuq.gp.output import Output
from jaxuq.integrals.factors import Slice
from jaxuq.integrals.held import HeldMoments
from jaxuq.integrals.lines import along_lines
from jaxuq.integrals.moments import LEAST_VARIANCE
from jaxuq.model.mixture import Mixture
from jaxuq.model.model import Model
from jaxuq.numerics.mapping import map_first_axis
from jaxuq.numerics.plans import balanced_normal

# Of the fixed sample. It only has to locate the optimum, since `matching` corrects its values.
_POINTS = 256


class Landscape(eqx.Module):
    """The moments of each output's member of most weight, over one fixed quasi-random sample.

    That is twenty times cheaper than the closed form, which `matching` restores at a design.

    Attributes:
        scatter: the sample: the random inputs' values, and the tolerances' deviations.
        fixed: each feature's factor in the random inputs there, which no design changes.
        gain, offset: turn the sample's means and variances into the matched ones.
    """

    space: DesignSpace
    leaders: Model
    scatter: Float[Numbers, "m d"]
    fixed: Float[Numbers, "k m parts"]
    gain: Float[Numbers, "a 2 *k"]
    offset: Float[Numbers, "a 2 *k"]

    @classmethod
    def of(cls, space: DesignSpace, model: Model) -> "Landscape":
        mixture = jax.device_get(model.mixture)
        rows = mixture.leaders
        mixture = Mixture(mixture.take(rows), np.ones((len(rows), 1)))
        scatter = space.scatter(balanced_normal(_POINTS, len(space.uncertain), as_generator(0)))
        fixed = _fixed_factors(mixture.outputs, np.array(space.inputs.columns(), int), scatter)
        ones = mixture.for_user(np.ones((len(rows), len(space.scenarios), 2)))
        # Panels play no part here, and as a static field they would cost compilations.
        leaders = replace(model, mixture=mixture, panels=0)
        return jax.device_put(cls(space, leaders, scatter, fixed, ones, 0 * ones))

    def matching(self, model: Model, design: Float[np.ndarray, " v"]) -> "Landscape":
        """Shifted so that its moments at `design` are the closed-form ones of the whole `model`."""
        space = jax.device_get(self.space)
        at = space.nominal(design, space.scenarios)
        measure = space.measure(model, at[0])
        by_output = [
            HeldMoments(output, measure).summary(at[:, space.held])[:2].T
            for output in model.outputs()
        ]
        wanted = model.mixture.for_user(np.array(by_output))
        sampled = np.asarray(_unmatched(self, design))
        # A variance is scaled down but shifted up, so that it stays positive and bounded.
        gain = np.ones_like(sampled)
        gain[:, 1] = np.clip(wanted[:, 1] / sampled[:, 1], 0, 1)
        return replace(self, gain=gain, offset=wanted - gain * sampled)

    def moments(self, design: Float[Array, " v"]) -> Float[Array, "a 2 *k"]:
        """The mean and the variance of the model's own mean, in each scenario."""
        moments = self.gain * _unmatched(self, design) + self.offset
        return moments.at[:, 1].max(LEAST_VARIANCE)

    def failure_probability(
        self, design: Float[Array, " v"], scenario: Float[Array, " h"]
    ) -> Float[Array, "*k"]:
        space = self.space
        if not space.uncertain:
            raise ValueError("Nothing is random, so there is no failure probability.")
        nominal = space.nominal(design, scenario[None])[0]
        return along_lines(
            self.leaders, lambda u: space.made(nominal, space.scatter(u)), len(space.uncertain)
        )


def _factor(output: Output, columns: Numbers, x: Float[Array, "m d"]) -> Float[Array, "m parts"]:
    """Each feature's factor in some of the inputs."""
    if len(columns) == 0:
        return jnp.ones((len(x), len(output.posterior.part_weights)))
    return Slice.of(output, jnp.asarray(columns)).features(x[:, jnp.asarray(columns)])


@jax.jit
def _fixed_factors(
    outputs: Output, columns: Array, x: Float[Array, "m d"]
) -> Float[Array, "k m parts"]:
    return map_first_axis(lambda output: _factor(output, columns, x), outputs)


@jax.jit
def _unmatched(landscape: Landscape, design: Float[Array, " v"]) -> Float[Array, "a 2 *k"]:
    space = landscape.space
    mixture = landscape.leaders.mixture
    at = space.nominal(design, space.scenarios)
    actual = space.made(at[0], landscape.scatter)

    def of_output(output: Output, fixed: Float[Array, "m parts"]) -> Float[Array, "a 2"]:
        rows = output.posterior.part_weights[None] * _factor(output, space.held, at)
        y = output.y.scale * rows @ (fixed * _factor(output, space.toleranced, actual)).T
        variance = jnp.maximum(y.var(axis=1), LEAST_VARIANCE)
        return jnp.column_stack([output.y.centre + y.mean(axis=1), variance])

    return mixture.for_user(map_first_axis(of_output, mixture.outputs, landscape.fixed))
