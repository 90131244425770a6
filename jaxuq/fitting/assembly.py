"""How fitted posteriors become a `Model`."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxuq.checks import array_module, is_concrete
from jaxuq.fitting.ensemble import Candidate, WeightedMembers
from jaxuq.fitting.options import Setup
from jaxuq.fitting.scatter import with_scatter
from jaxuq.fitting.warping import warped_inputs
from jaxuq.gp.links import Link
from jaxuq.gp.padding import made_alike, pad_rows
from jaxuq.gp.resolution import LEAST_PANELS, panels_needed
from jaxuq.model.mixture import Mixture
from jaxuq.model.model import Model


def assemble(
    setup: Setup,
    leads: Sequence[Candidate],
    members: Sequence[WeightedMembers],
    links: tuple[Link, ...] | None,
    is_calibrated: bool,
) -> Model:
    """`members` are those of each process, and `leads` the plain ones of each output."""
    count = max(len(group) for group, _ in members)
    # Copies of no weight fill the stack of a process that has fewer.
    members = [
        (group + group[:1] * (count - len(group)), pad_rows(weights, count))
        for group, weights in members
    ]
    outputs = made_alike([output for group, _ in members for output in group])
    points = [lead.best.at.point for lead in leads]
    xp = array_module(outputs, points)
    stacked = jax.tree.map(lambda *leaves: xp.stack(leaves), *outputs)
    if is_concrete(stacked) and not np.isfinite(stacked.posterior.weights).all():
        raise ValueError("The fit is not finite. Check the scales of the fixed hyperparameters.")
    warped = warped_inputs(setup.tasks[0].space.warp, setup.inputs, setup.t.shape[1])
    panels = panels_needed(stacked.posterior) if is_concrete(stacked) else LEAST_PANELS
    weights = np.stack([of_group for _, of_group in members])
    mixture = Mixture(stacked, weights, links)
    model = Model(
        mixture, xp.stack(points), None, setup.names, warped, panels, setup.labels, is_calibrated
    )
    if setup.inputs is not None and setup.inputs.scatter is not None:
        return with_scatter(model, setup.inputs.scatter)
    return model
