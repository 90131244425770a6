"""The form of a skewed output: one process of its logarithm, or of an asinh of it.

This is a warped Gaussian process (Snelson, Rasmussen and Ghahramani 2004). The transform's Jacobian
enters the likelihood, so that it can be compared with that of the plain process.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Float

from jaxuq.fitting.forms.form import Form, MembersOf
from jaxuq.fitting.latent import LatentFit, WeightedMembers
from jaxuq.fitting.setups import Setup
from jaxuq.gp.links import Asinh, Identity, Logarithm, Transform
from jaxuq.model.left_out import precision_of

Values = Float[np.ndarray, " n"]
# Over a smaller ratio of the greatest value to the least, a logarithm is all but linear.
_LEAST_RATIO = 1.5
# The distances of an asinh's origin from the nearest value, in standard deviations of the values.
_OFFSETS = np.geomspace(1e-3, 3, 15)
# Its softness is this share of that distance, which makes it a logarithm over the runs.
_SOFTNESS_SHARE = 0.25
# The softnesses about an origin among the values. A smaller one would only magnify the runs there.
_INNER_SOFTNESSES = np.geomspace(0.05, 1, 5)
# In nats, what it takes to state an asinh's origin and softness.
_ASINH_COST = 4.0
# An asinh is fitted only if, with the length scales as they are, it gains this many nats a run.
_LEAST_PROMISE = 0.1
# If more of the runs than this share one value, a transform could give it any density.
_MOST_TIED = 0.1


class Transformed(Form):
    """One process, of a transform of the output."""

    def __init__(self, plain: LatentFit, link: Transform, earlier: LatentFit | None = None) -> None:
        self.link: Transform = link
        self.process = self._fitted(plain, earlier)
        self._log_slopes = _log_slopes(link, plain.setup.values[:, 0])
        jacobian = self._log_slopes[plain.setup.run_of_row].sum()
        self.evidence = self.process.evidence - jacobian - _ASINH_COST * isinstance(link, Asinh)

    @cached_property
    def log_density(self) -> float:  # type: ignore[override]
        return float(np.mean(self.process.log_densities() - self._log_slopes))

    def left_out_means(self) -> Values:
        """Each run's output as the others predict it."""
        latent = self.process.left_out()
        return self.link.linearise(latent.mean[:, None], latent.variance[:, None]).mean

    def members(self, members_of: MembersOf) -> list[WeightedMembers]:
        return [members_of(self.process, None)]

    def refitted(self, plain: LatentFit) -> "Transformed | None":
        return Transformed(plain, self.link, self.process) if self._is_in_range(plain) else None

    def _fitted(self, plain: LatentFit, earlier: LatentFit | None) -> LatentFit:
        return plain.like(plain.setup.transformed(self.link), earlier)

    def _is_in_range(self, plain: LatentFit) -> bool:
        y = plain.setup.values[:, 0]
        return not isinstance(self.link, Logarithm) or bool(np.all(self.link.sign * y > 0))


def best_transform(plain: LatentFit, is_margin: bool, always: bool) -> Transformed | None:
    """The likeliest of those that show promise, or `always` one. A margin gets no logarithm."""
    y = plain.setup.values[:, 0]
    found = []
    sign = int(np.sign(y[0]))
    if not always and np.unique(y, return_counts=True)[1].max() > max(_MOST_TIED * len(y), 1):
        return None
    if not is_margin and 0 < _LEAST_RATIO * np.min(sign * y) < np.max(sign * y):
        found.append(Transformed(plain, Logarithm(sign)))
    # Each fidelity level may have units of its own, which only a logarithm is blind to.
    if always or not plain.setup.level.any():
        links = list(_asinhs(y))
        promises = _promises(plain, plain.setup, links)
        least = _LEAST_PROMISE * len(plain.setup.run_of_row)
        if always or promises.max() > _promises(plain, plain.setup, [Identity()])[0] + least:
            found.append(Transformed(plain, links[promises.argmax()]))
            # The length scales have grown, and may now favour another.
            second = links[_promises(found[-1].process, plain.setup, links).argmax()]
            if second is not found[-1].link:
                found.append(Transformed(plain, second, found[-1].process))
    return max(found, key=lambda form: form.evidence, default=None)


def _asinhs(y: Values) -> Iterator[Asinh]:
    for offset in y.std() * _OFFSETS:
        for origin in (y.min() - offset, y.max() + offset):
            yield Asinh(np.asarray(origin), np.asarray(_SOFTNESS_SHARE * offset))
    for origin in np.quantile(y, [0, 0.5, 1]):
        for softness in y.std() * _INNER_SOFTNESSES:
            yield Asinh(np.asarray(origin), np.asarray(softness))


def _promises(
    process: LatentFit, setup: Setup, links: Sequence[Transform]
) -> Float[np.ndarray, " links"]:
    """Each transform's log likelihood under the correlations of `process`, up to a constant."""
    precision, _ = precision_of(process.likeliest.best.output.posterior)
    latent = np.array([setup.latent_rows(link) for link in links])
    y = setup.values[setup.run_of_row, 0]
    misfits = np.maximum(np.sum(latent @ precision * latent, axis=1), np.finfo(float).tiny)
    jacobians = [_log_slopes(link, y).sum() for link in links]
    return -len(y) / 2 * np.log(misfits) - jacobians


def _log_slopes(link: Transform, y: Values) -> Values:
    return np.log(link.slope(link.inverse(y)))
