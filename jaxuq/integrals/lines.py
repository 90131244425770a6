"""A surrogate's probability of failure as a differentiable function, by line sampling.

All here has fixed shapes, so that it can be traced. `design.reliability` lays its lines on the
host, where their number can follow the failure regions that it finds.
"""

import warnings
from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Float
from scipy.special import ndtri

from jaxuq.checks import JaxuqWarning, as_count
from jaxuq.distributions.strata import Strata, strata_of_lines
from jaxuq.gp.links import Logarithm
from jaxuq.inputs.joint import Inputs
from jaxuq.integrals.measure import Measure
from jaxuq.model import mixture as mixtures
from jaxuq.model.model import Model
from jaxuq.numerics.compiling import with_static
from jaxuq.numerics.mapping import map_first_axis
from jaxuq.numerics.plans import sobol_points

# The default. It suits a nearly flat limit state, and the cost is in proportion.
LINES = 128
# All the lines' nodes are held in memory at once.
_MOST_LINES = 2**16
# Nodes on each line, a third of a standard deviation apart, out to a tail of Φ(−7.5) ≈ 3e-14.
_ALONG = np.linspace(-7.5, 7.5, 46)


def failure_probability(
    model: Model, inputs: Inputs, *, at: Mapping[str, ArrayLike] | None = None, lines: int = LINES
) -> Float[Array, "*k"]:
    """P(the model's mean ≤ 0), smooth enough to be a constraint under `jit` and `grad`.

    Parallel lines run along the output's overall slope, and the probability along each is exact.
    That suits one dominant failure region, or two opposite ones, however rare; others need more
    `lines`. Discrete inputs are summed over their values. It has no error bar: for that use
    `uq.failure_intervals`.

    Args:
        model, inputs, at: as in `uq.moments`.
        lines: how many lines to sample.

    Returns:
        The probability, as a JAX scalar, or `(k,)` for several outputs.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> x = inputs.design(30)
        >>> model = uq.fit(x, x[:, 0] + x[:, 1], inputs=inputs)
        >>> pf = uq.failure_probability(model, inputs, at={"b": -0.5})
        >>> print(f"{pf:.3f}")  # P(a ≤ 0.5) = Φ(−1)
        0.159
    """
    count = as_count(lines, "lines", 2, _MOST_LINES)
    measure = read_free(model, inputs, at)
    free = [inputs.names[i] for column, i in enumerate(measure.order) if column not in measure.held]
    laws = {name: inputs[name] for name in free}
    return _of_model(model, measure, *strata_of_lines(laws, count, "uq.failure_intervals"))


def read_free(
    model: Model, inputs: Inputs, at: Mapping[str, ArrayLike] | None, wanted: str = "probability"
) -> Measure:
    """A measure that holds only independent inputs, and not all of them."""
    measure = Measure.read(model, inputs, at)
    is_logarithm = any(isinstance(link, Logarithm) for link, _ in model.mixture.linked)
    if is_logarithm and wanted == "probability":
        message = (
            "The model is of a logarithm, so its output can never cross zero. For a margin, fit "
            "with transform=None."
        )
        warnings.warn(message, JaxuqWarning, stacklevel=3)
    if {measure.order[column] for column in measure.held} & set(sum(inputs.linked, ())):
        raise ValueError("at cannot hold an input that is correlated with others here.")
    if len(measure.held) == len(inputs):
        raise ValueError(f"at holds every input, so there is no {wanted}.")
    measure.warn_if_unseen(model)
    return measure


def free_points(measure: Measure, u: Float[Array, "m free"]) -> Float[Array, "m d"]:
    """In the model's columns, from independent normal scores of the inputs that are not held."""
    free = np.array([i for column, i in enumerate(measure.order) if column not in measure.held])
    scores = jnp.zeros((len(u), len(measure.order))).at[:, free].set(u)
    x = measure.inputs.from_normal(scores)[:, np.array(measure.order)]
    for column, value in measure.held.items():
        x = x.at[:, column].set(value)
    return x


@with_static(3)
def _of_model(model: Model, measure: Measure, strata: Strata, lines: int) -> Float[Array, "*k"]:
    def of_stratum(scores: Float[Array, " free"]) -> Float[Array, "*k"]:
        def points(u: Float[Array, "m sampled"]) -> Float[Array, "m d"]:
            return free_points(measure, strata.joined(scores[None], u))

        if not strata.sampled:
            return 1.0 * (mixtures.means(model.mixture, points(jnp.zeros((1, 0))))[0] <= 0)
        return _along_lines(model, points, len(strata.sampled), lines)

    return strata.weights @ map_first_axis(of_stratum, strata.scores)


def _along_lines(
    model: Model, points: Callable[[Array], Array], dim: int, lines: int
) -> Float[Array, "*k"]:
    """`points` maps `dim` standard normal variables to the model's inputs."""
    half = ndtri(sobol_points(lines // 2, dim, np.random.default_rng(0)))
    u = np.vstack([half, -half])

    def of_output(output: Model) -> Float[Array, ""]:
        values = mixtures.means(output.mixture, points(jnp.asarray(u)))
        slope = np.linalg.pinv(u) @ (values / output.mixture.outputs.y.scale[0]) + 1e-9
        direction = slope / jnp.linalg.norm(slope)
        feet = u - jnp.outer(u @ direction, direction)
        nodes = feet[:, None] + jnp.outer(_ALONG, direction)[None]
        g = mixtures.means(output.mixture, points(nodes.reshape(-1, dim))).reshape(len(u), -1)
        return _failed_mass(g).mean()

    return model.mixture.for_user(jnp.stack([of_output(output) for output in model.outputs()]))


def _failed_mass(g: Float[Array, "lines nodes"]) -> Float[Array, " lines"]:
    """Each change of sign adds or removes the tail beyond it, seen from the middle of the line."""
    fails = (g <= 0).astype(float)
    change = jnp.diff(fails, axis=1)
    drop = jnp.where(change != 0, -jnp.diff(g, axis=1), 1)
    roots = _ALONG[None, :-1] + (_ALONG[1] - _ALONG[0]) * jnp.where(
        change != 0, g[:, :-1] / drop, 0
    )
    outwards = np.where(np.arange(len(_ALONG) - 1) < len(_ALONG) // 2, -1, 1)[None]
    return fails[:, len(_ALONG) // 2] + jnp.sum(outwards * change * ndtr(-outwards * roots), axis=1)
