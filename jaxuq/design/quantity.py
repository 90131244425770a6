"""What a design's costs are made of: moments, reliability indices, lifetimes and losses.

Each is worked out on a fixed sample, and errs to first order as a weighted sum of the model's
output does. The same points and weights give its gradient in the design, its variance under the
posterior, and the gain of a run.
"""

import abc
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from jaxuq.design.response import Response
from jaxuq.design.space import DesignSpace, Point
from jaxuq.estimate import Estimate
from jaxuq.numerics.plans import REPLICATES, balanced_normal, replicate_error, sobol_points

Sites = Float[np.ndarray, "s d"]
Responses = Sequence[Response]
# Each replicate of a refined value has this many times the search's sample.
_REFINED_EFFORT = 2.0


class Term(NamedTuple):
    """One output's part of the change in each of q values: Σᵢ weightsᵢ δg(xᵢ), at s sites."""

    output: int
    x: Float[np.ndarray, "s m d"]
    weights: Float[np.ndarray, "s q m"]


class Linearised(NamedTuple):
    values: Float[np.ndarray, "s q"]
    terms: list[Term]


class Sampling(NamedTuple):
    """`effort` scales the usual size of the sample. `aim` is what `Quantity.aim` returned."""

    effort: float = 1.0
    aim: Any = None
    seed: int = 0


class Quantity(abc.ABC):
    """`size` numbers that depend on some `outputs` of the model."""

    outputs: tuple[int, ...]
    size: ClassVar[int] = 1

    def check(self, space: DesignSpace) -> None:
        """Raise ValueError if these inputs do not define it."""
        return

    def aim(self, space: DesignSpace, responses: Responses, sites: Sites, effort: float) -> Any:
        """Whatever places the sample. A search keeps it for many steps, so that they are smooth."""
        return None

    @abc.abstractmethod
    def linearise(
        self, space: DesignSpace, responses: Responses, sites: Sites, sampling: Sampling
    ) -> Linearised:
        """`responses` are those of all the model's outputs."""

    def refined(self, space: DesignSpace, responses: Responses, site: Point) -> Estimate:
        """From a larger sample, with its sampling error alone."""
        aim = self.aim(space, responses, site[None], _REFINED_EFFORT)
        samplings = [Sampling(_REFINED_EFFORT, aim, seed) for seed in range(REPLICATES)]
        values = np.vstack([self.linearise(space, responses, site[None], s)[0] for s in samplings])
        value = values.mean(axis=0)
        error = replicate_error(values)
        return Estimate(value, value - error, value + error)


@lru_cache(maxsize=256)
def normal_sample(size: int, dim: int, seed: int) -> Float[np.ndarray, "size dim"]:
    """Mirrored Sobol points. If they are enough, their moments up to the third are exact."""
    rng = np.random.default_rng(seed)
    if size >= 4 * dim:
        return balanced_normal(size, dim, rng)
    half = ndtri(sobol_points(size // 2, dim, rng))
    return np.vstack([half, -half])
