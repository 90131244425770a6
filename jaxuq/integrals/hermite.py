"""Short quadrature rules for normal inputs whose means move while their spreads stay.

That is the usual robust design. Panels must be ready for any spread and take about 300 nodes,
whereas a few dozen Gauss–Hermite nodes are exact to round-off if the spread is known to be small.
"""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxuq.checks import is_concrete
from jaxuq.distributions.marginals import Marginal, QuadratureRule
from jaxuq.gp.kernels import AnyKernel, SquaredExponential
from jaxuq.gp.resolution import shortest_lengths
from jaxuq.integrals.measure import Measure
from jaxuq.model.model import Model

# Few sizes of rule, so few compilations. An input that needs more nodes gets panels.
_ORDERS = (16, 24, 32, 48, 64, 96, 128)
# The rule's error is held below 10⁻¹⁸, which is under float64's round-off.
_DIGITS = 18


def hermite_orders(model: Model, measure: Measure) -> tuple[int, ...]:
    """For each column of a concrete model, the nodes that do; 0 where only panels will."""
    outputs = model.mixture.outputs
    posterior = outputs.posterior
    orders = np.zeros(len(measure.order), int)
    is_smooth = isinstance(posterior.kernel, AnyKernel) and not np.any(posterior.kernel.rate)
    if not (is_smooth or isinstance(posterior.kernel, SquaredExponential)):
        return tuple(orders.tolist())
    length = np.asarray(outputs.x.scale) * shortest_lengths(posterior)
    degree = np.asarray(posterior.trend.powers).max(initial=0)
    for column, index in enumerate(measure.order):
        law = measure.inputs.distributions[index]
        if type(law) is dist.Normal and is_concrete(law.scale) and not model.warped[column]:
            # With s the std in length scales, each node multiplies the error by s² / (1 + s²).
            ratio = length[:, column].min() / max(float(law.scale), 1e-100)
            needed = _DIGITS * np.log(10) / np.log1p(min(ratio, 1e100) ** 2) + degree
            orders[column] = next((order for order in _ORDERS if order >= needed), 0)
    # One order for all, so that they share one loop and its compilation.
    return tuple(np.where(orders > 0, orders.max(), 0).tolist())


def hermite_rule(normal: Marginal, order: int) -> QuadratureRule:
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    return QuadratureRule(normal.from_score(jnp.asarray(nodes)), jnp.sqrt(weights / weights.sum()))
