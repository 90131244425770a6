"""A model of the output against the inputs' normal scores, as [Chen] Section 3.1 fits it."""

from typing import NamedTuple

import numpyro.distributions as dist
from jaxtyping import ArrayLike

from jaxuq.inputs.joint import Inputs
from jaxuq.model.model import Model


class InNormalSpace(NamedTuple):
    """`of_scores` predicts the output at `inputs.to_normal(x)`."""

    of_scores: Model
    inputs: Inputs

    def believe(self, x: ArrayLike, fidelity: ArrayLike | None = None) -> "InNormalSpace":
        if len(x) == 0:  # type: ignore[arg-type]
            return self
        believed = self.of_scores.believe(self.inputs.to_normal(x), fidelity)
        return self._replace(of_scores=believed)


def standard_normals(inputs: Inputs) -> Inputs:
    return Inputs(dict.fromkeys(inputs.names, dist.Normal(0.0, 1.0)))


def gains_from_mapping(inputs: Inputs) -> bool:
    """Normal inputs are so already, and a discrete one has no one-to-one map."""
    is_normal = all(type(law) is dist.Normal for law in inputs.distributions)
    return not (is_normal or inputs.is_discrete.any() or inputs.scatter is not None)
