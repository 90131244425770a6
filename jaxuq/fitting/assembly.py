"""The last step of a fit: the posteriors of all its latent processes become one `Model`."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from jaxuq.checks import Numbers, array_module, is_concrete
from jaxuq.fitting.latent import WeightedMembers
from jaxuq.fitting.scatter import with_scatter
from jaxuq.fitting.setups import Setup
from jaxuq.gp.links import Link
from jaxuq.gp.padding import made_alike, pad_rows
from jaxuq.gp.resolution import LEAST_PANELS, panels_needed
from jaxuq.model.mixture import Mixture
from jaxuq.model.model import Model
from jaxuq.model.run_count import RunCount


def assemble(
    setup: Setup,
    members: Sequence[WeightedMembers],
    links: tuple[Link, ...] | None,
    is_calibrated: bool,
    optimum: Float[Numbers, "k free"],
    warped: tuple[bool, ...],
) -> Model:
    """`members` are those of each latent process. The last three are as in `Model`."""
    mixture = stacked(members, links)
    posterior = mixture.outputs.posterior
    if is_concrete(mixture) and not np.isfinite(posterior.weights).all():
        raise ValueError("The fit is not finite. Check the scales of the fixed hyperparameters.")
    panels = panels_needed(posterior) if is_concrete(mixture) else LEAST_PANELS
    model = Model(
        mixture,
        optimum=optimum,
        sampler=None,
        count=RunCount(np.asarray(len(setup.t))),
        names=setup.names,
        warped=warped,
        panels=panels,
        labels=setup.labels,
        is_calibrated=is_calibrated,
        output_names=setup.output_names,
    )
    if setup.inputs is not None and setup.inputs.scatter is not None:
        return with_scatter(model, setup.inputs)
    return model


def stacked(members: Sequence[WeightedMembers], links: tuple[Link, ...] | None) -> Mixture:
    """Copies of no weight fill the stack of a process that has fewer members than another."""
    count = max(len(group) for group, _ in members)
    groups = (group + group[:1] * (count - len(group)) for group, _ in members)
    outputs = made_alike([output for group in groups for output in group])
    xp = array_module(outputs)
    weights = np.stack([pad_rows(of_group, count) for _, of_group in members])
    return Mixture(jax.tree.map(lambda *leaves: xp.stack(leaves), *outputs), weights, links)
