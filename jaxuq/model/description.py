"""What a model says of itself: its hyperparameters in the user's units, its kernels and its forms.

`Model`'s properties and its printed table read these from its `Mixture`.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxuq.checks import host_error, is_concrete
from jaxuq.display import Sheet, as_text
from jaxuq.gp.kernels import is_own, kernel_names
from jaxuq.gp.links import Identity, Transform
from jaxuq.gp.output import Output
from jaxuq.gp.pieces import Extreme
from jaxuq.model.mixture import Mixture
from jaxuq.numerics.compiling import compiled_lightly
from jaxuq.numerics.mapping import map_first_axis


@compiled_lightly
def hyperparameters(mixture: Mixture) -> dict[str, Array]:
    """In the user's units, averaged over the members.

    A transform is taken at its centre, and for the noise at each run.
    """

    def of_member(output: Output) -> dict[str, Array]:
        posterior = output.posterior
        std = output.y.scale * jnp.sqrt(posterior.variance)
        metric = posterior.metric
        ratios = jnp.ones(metric.coordinate_count)
        rho = jnp.zeros(0)
        if output.level_y is not None:
            levels = posterior.levels
            scale = output.level_y.scale
            ratios = levels.length_ratio[levels.target]
            rho = levels.correlation * scale[1:] / scale[:-1]
        return {
            "length_scale": metric.lengths_along_inputs(ratios) * output.x.scale,
            "centre": output.y.centre,
            "rho": rho,
            "process_std": std,
            "widening": posterior.widening,
            "noises": std**2 * posterior.noise,
        }

    members = map_first_axis(of_member, mixture.outputs)
    centres = members.pop("centre")
    at_target = mixture.outputs.posterior.at_target
    noises = members.pop("noises") * ~mixture.has_sites.repeat(mixture.members)[:, None]
    latent = jnp.where(at_target, mixture.stored()[0], centres[:, None])
    for link, processes in mixture.linked if mixture.links else ():
        if isinstance(link, Transform):
            rows = slice(processes.start * mixture.members, processes.stop * mixture.members)
            noises = noises.at[rows].multiply(link.slope(latent[rows]) ** 2)
            stds = members["process_std"]
            members["process_std"] = stds.at[rows].multiply(link.slope(centres[rows]))
    noise = jnp.mean(noises, axis=1, where=at_target)
    # A root has no derivative at zero, where exact runs stay.
    members["noise_std"] = jnp.where(noise == 0, 0, jnp.sqrt(jnp.where(noise == 0, 1, noise)))
    values = jax.tree.map(lambda leaf: leaf[mixture.principals], mixture.average(members))
    return mixture.for_user(values)


def kernel_weights(mixture: Mixture) -> dict[str, float]:
    """The weight on each kernel, averaged over the processes."""
    kernel = mixture.outputs.posterior.kernel
    if not is_concrete(mixture.weights, None if is_own(kernel) else kernel):
        raise host_error("Model.kernels", "what you read beforehand")
    names = np.array(kernel_names(kernel, mixture.weights.size))
    weights = np.ravel(mixture.weights) / len(mixture.weights)
    return {str(name): float(weights[names == name].sum()) for name in np.unique(names)}


def forms(mixture: Mixture) -> tuple[str, ...]:
    """Each output's link in words, and the number of directions along which it is modelled."""
    directions = mixture.outputs.posterior.metric.directions
    labels = [link.label for link, _ in mixture.linked]
    if directions is not None:
        if not is_concrete(directions, mixture.weights):
            raise host_error("Model.forms", "what you read beforehand")
        counts = np.asarray(directions).any(axis=1).sum(axis=1)[mixture.best_members]
        for index, count in enumerate(counts[mixture.principals].tolist()):
            if count:
                link = "" if labels[index] == Identity.label else f"{labels[index]} along "
                labels[index] = f"{link}{count} direction{'s' * (count > 1)}"
    return tuple(labels)


def notes_on_forms(mixture: Mixture) -> list[str]:
    """Nothing, if every output is a plain Gaussian process."""
    if mixture.links is None:
        return []
    notes = [f"form: {', '.join(forms(mixture))}"]
    if any(isinstance(link, Extreme) for link, _ in mixture.linked):
        notes.append(
            "the output has a kink, as where one mode takes over from another: if the simulator "
            "can return the modes as separate outputs, that takes fewer runs"
        )
    return notes


def sheet(
    mixture: Mixture, names: Sequence[str], fidelity: Int[Array, " n"], slope_count: int
) -> Sheet:
    """The table that a model prints. `names` are its inputs', and `fidelity` its runs' levels."""
    values = jax.device_get(hyperparameters(mixture))
    counts = np.bincount(fidelity)
    output_count = len(mixture.linked)
    title = f"{'Co-' * (len(counts) > 1)}Kriging of {' + '.join(map(str, counts))} runs"
    title += f" and {slope_count} slopes" * (slope_count > 0)
    title += f", {output_count} outputs" * (output_count > 1)
    title += f", {mixture.members} members" * (mixture.members > 1)
    kernels = ", ".join(f"{name} {weight:.0%}" for name, weight in kernel_weights(mixture).items())
    used = [name for name in ("process_std", "noise_std", "rho") if values[name].any()]
    notes = [f"kernel: {kernels}", *(f"{name}: {as_text(values[name], 3)}" for name in used)]
    if np.any(values["widening"] != 1):
        notes.append(f"widening: {as_text(values['widening'], 3)}")
    notes += notes_on_forms(mixture)
    lengths = (as_text(length, 3) for length in values["length_scale"])
    return Sheet(title, ["input", "length scale"], [*zip(names, lengths, strict=True)], notes)
