"""Importance sampling of the region in which a model is past a level, or may be.

A region is found by a broad sample or by subset simulation (Au and Beck 2001), and then covered by
a mixture of normals. `failure_region.py` has the one where the level is zero, and `tail_region.py`
the one where it is a quantile. `lines.py` integrates over either where a gradient is wanted.
"""

import numpy as np
from jaxtyping import Float

from jaxuq.distributions.rare_values import RareValues
from jaxuq.inputs.joint import Inputs
from jaxuq.model.host import CHUNK
from jaxuq.model.model import Model
from jaxuq.reliability.importance import NormalMixture
from jaxuq.reliability.sampling import Margin, Subset, descend_subsets

Scores = Float[np.ndarray, "n d"]
# A first sample, which finds the region that the later ones are aimed at.
PILOT_POINTS = 4096
# Points that are resampled there and clustered, to centre the importance density.
SEEDS = 1024
# The first sample of an estimate, which then grows as needed.
FIRST_POINTS = 8192
# Samples are aimed as if the model's std were this many times what it says.
CAUTION = 2.0


class Region:
    """Holds an importance density, which starts broad and which a subclass aims."""

    def __init__(self, model: Model, inputs: Inputs, rng: np.random.Generator) -> None:
        self.model = model.on_host()
        self._inputs = inputs
        self._rng = rng
        self._rare_values = RareValues(inputs.distributions)
        self._density = NormalMixture.broad(len(inputs))

    def _aim_at(self, wide: Scores) -> None:
        self._density = NormalMixture.around(wide, self._rng)

    def _draw(
        self, size: int
    ) -> tuple[Scores, Scores, Float[np.ndarray, "n d"], Float[np.ndarray, " n"]]:
        """Draw points of the importance density, in replicates one after another.

        Returns them in the wide space that is sampled, where each rare value of a discrete input
        has room; in standard normal space; and in the inputs' units. Last comes the logarithm of
        the inputs' density over the importance density.
        """
        wide, log_weights = self._density.draw(size, self._rng)
        u, log_ratios = self._rare_values.restored(wide)
        return wide, u, self._inputs.at_scores(u), log_weights + log_ratios

    def _descend(self, margin: Margin, mass: float | None = None) -> Subset:
        """Subset simulation, until `margin` is at most zero or the probability `mass` is left."""
        return descend_subsets(margin, len(self._inputs), 4 * CHUNK, self._rng, mass)
