"""Problems whose simulator returns a time history, at the instants `positions`."""

from functools import partial

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxuq.checks import as_floats, as_generator, require_finite
from jaxuq.distributions.families import lognormal, uniform
from jaxuq.inputs.joint import Inputs
from jaxuq.problems.problem import Points, Problem, Values, columns
from jaxuq.tracing import host_only

# In seconds: steps of 0.01, which include the three instants that have a reference.
_SDOF_TIMES = np.linspace(0, 1.2, 121)
# In seconds: 50 samples a second resolve the synthetic record's 75 rad/s.
RECORD_STEP = 0.02
# In seconds. The leapfrog rule is stable only below 2 / ω of the highest mode.
_LONGEST_STEP = 0.004
# The synthetic record's peak acceleration: 0.3 g, in m/s².
_PEAK = 0.3 * 9.81


def sdof_free_vibration() -> Problem:
    """0.1 cos ωt with a uniform ω. `reference` has the exact `cdf` at three `times`, on `x`.

    From [K-PDEM] Example 1, Eqs. 20 and 21.

    Returns:
        A `Problem` whose simulator returns a curve.

    Example:
        >>> print(uq.problems.sdof_free_vibration().function([np.pi])[[0, 100]])  # At 0 and 1 s
        [ 0.1 -0.1]
    """
    times = np.array([0.9, 1.0, 1.1])
    x = np.linspace(-0.1, 0.1, 401)
    first, last = (times[:, None] * np.pi * quarters / 4 for quarters in (5, 7))
    cdf = np.clip((2 * np.pi - np.arccos(10 * x) - first) / (last - first), 0, 1)
    inputs = Inputs({"omega": uniform(5 * np.pi / 4, 7 * np.pi / 4)})
    reference = {"times": times, "x": x, "cdf": cdf}
    return Problem("sdof_free_vibration", _free_vibration, inputs, reference, positions=_SDOF_TIMES)


def _free_vibration(x: Points) -> Values:
    return 0.1 * np.cos(np.multiply.outer(columns(x)[0], _SDOF_TIMES))


@host_only(instead="a problem with constant arguments")
def shear_building(record: ArrayLike | None = None, time_step: float = RECORD_STEP) -> Problem:
    """The first storey's drift, in mm, of a ten-storey building with Bouc–Wen hysteresis.

    Args:
        record: the ground's acceleration in m/s². The default is a seeded synthetic one: 10 s with
            a Kanai–Tajimi spectrum and a peak of 0.3 g.
        time_step: the seconds between its values.

    Returns:
        A `Problem` whose simulator returns a curve. It has no reference, but `function` runs ten
        thousand points in seconds.

    Example:
        >>> print(uq.problems.shear_building(time_step=0.02).positions[[1, -1]].tolist())
        [0.02, 10.0]
    """
    ground = read_record(record, time_step, components=1)
    means_and_covs = {
        "mass": (2.5e5, 0.05),
        "k_lower": (4.0e8, 0.1),
        "k_middle": (3.3e8, 0.1),
        "k_upper": (2.4e8, 0.1),
        "yield_drift": (0.012, 0.15),
        "hardening": (0.15, 0.15),
        "damping": (0.05, 0.15),
    }
    inputs = Inputs({name: lognormal(mean=m, cov=c) for name, (m, c) in means_and_covs.items()})
    times = time_step * np.arange(len(ground))
    return Problem(
        "shear_building", partial(_drift, ground, time_step), inputs, {}, positions=times
    )


def read_record(
    record: ArrayLike | None, time_step: float, components: int
) -> Float[np.ndarray, "k *components"]:
    """The user's ground motion, or a synthetic one. One component has no axis of its own."""
    if not 0 < time_step < np.inf:
        raise ValueError(f"time_step must be positive; got {time_step}.")
    row = (components,) * (components > 1)
    if record is None:
        records = [_synthetic_record(time_step, seed) for seed in range(components)]
        return np.column_stack(records).reshape(-1, *row)
    ground = np.asarray(as_floats(record, "record"))
    if ground.shape[1:] != row or ground.size < 2 * components:
        wanted = f"rows of {components} accelerations" if row else "a list of accelerations"
        raise ValueError(f"record must be {wanted}; got shape {ground.shape}.")
    require_finite(ground, "record")
    return ground


def _synthetic_record(time_step: float, seed: int) -> Float[np.ndarray, " k"]:
    t = np.arange(0, 10 + time_step / 2, time_step)
    omega = np.linspace(1.5, 75, 300)
    # The ground has a frequency of 15 rad/s and a damping ratio ζ of 0.6, so 4ζ² = 1.44.
    ratio = (omega / 15) ** 2
    spectrum = (1 + 1.44 * ratio) / ((1 - ratio) ** 2 + 1.44 * ratio)
    phases = as_generator(seed).uniform(0, 2 * np.pi, len(omega))
    envelope = np.minimum(t / 1.5, 1) ** 2 * np.exp(-0.5 * np.maximum(t - 6, 0))
    record = envelope * (np.cos(np.outer(t, omega) + phases) @ np.sqrt(spectrum))
    return _PEAK * record / np.abs(record).max()


def _drift(ground: Float[np.ndarray, " k"], time_step: float, x: Points) -> Values:
    """By the leapfrog rule, with damping proportional to the mass at the first frequency."""
    mass, *stiffnesses, yield_drift, hardening, damping = columns(x)
    stiffness = np.repeat(stiffnesses, [3, 4, 3], axis=0) / mass
    # A uniform chain of ten masses has ω₁ = 2 sin(π / 42) √(k / m) = 0.1495 √(k / m).
    friction = 2 * damping * 0.1495 * np.sqrt(stiffness.mean(axis=0))
    elastic = hardening * stiffness
    plastic = (1 - hardening) * stiffness
    substeps = int(np.ceil(time_step / _LONGEST_STEP))
    step = time_step / substeps
    instants = np.arange(len(ground))
    drift, hysteresis, velocity = np.zeros((3, *stiffness.shape))
    history = [drift[0].copy()]
    for i, shaking in enumerate(
        np.interp(np.arange(substeps * instants[-1]) / substeps, instants, ground)
    ):
        shear = elastic * drift + plastic * hysteresis
        shear[:-1] -= shear[1:]
        velocity -= step * (shear + friction * velocity + shaking)
        change = step * velocity
        change[1:] -= step * velocity[:-1]
        drift += change
        hysteresis += change - (np.abs(change) * hysteresis + change * np.abs(hysteresis)) / (
            2 * yield_drift
        )
        if (i + 1) % substeps == 0:
            history.append(drift[0].copy())
    return 1e3 * np.stack(history, axis=-1)
