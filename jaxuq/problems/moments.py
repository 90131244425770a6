"""Problems that ask for the output's mean and variance."""

import numpy as np

from jaxuq.distributions.families import beta, lognormal, normal, uniform
from jaxuq.inputs.joint import Inputs
from jaxuq.problems.problem import Points, Problem, Values, columns


def ishigami() -> Problem:
    """sin x₁ + 7 sin² x₂ + 0.25 x₃⁴ sin x₁ on [−π, π]³. The references are exact.

    From [Chen] Section 5.1, Eq. 53.

    Returns:
        A `Problem` with the "mean" and "variance".

    Example:
        >>> print(uq.problems.ishigami().function([np.pi / 2, np.pi / 2, 0]))  # 1 + 7
        8.0
    """
    inputs = Inputs({name: uniform(-np.pi, np.pi) for name in ("x1", "x2", "x3")})
    variance = 1 / 2 + 7**2 / 8 + 0.25 * np.pi**4 / 5 + 0.25**2 * np.pi**8 / 18
    return Problem("ishigami", _ishigami, inputs, {"mean": 3.5, "variance": variance})


def _ishigami(x: Points) -> Values:
    x1, x2, x3 = columns(x)
    return np.sin(x1) * (1 + 0.25 * x3**4) + 7 * np.sin(x2) ** 2


def nonlinear_oscillator() -> Problem:
    """The yield margin of an undamped oscillator under a pulse. References by tensor Gauss.

    From [Chen] Section 5.2.

    Returns:
        A `Problem` with the "mean", the "variance" and the "probability" of failure.

    Example:
        >>> print(uq.problems.nonlinear_oscillator().function([1, 0.1, 1, 0.5, 0, 1]))  # 3r
        1.5
    """
    inputs = Inputs(
        {
            "c1": normal(1.0, 0.1),
            "c2": normal(0.1, 0.01),
            "m": normal(1.0, 0.05),
            "r": normal(0.5, 0.05),
            "F1": normal(1.0, 0.2),
            "t1": normal(1.0, 0.2),
        }
    )
    reference = {"mean": 0.590859, "variance": 0.086695, "probability": 2.85956e-2}
    return Problem("nonlinear_oscillator", _nonlinear_oscillator, inputs, reference)


def _nonlinear_oscillator(x: Points) -> Values:
    c1, c2, mass, r, force, duration = columns(x)
    omega = np.sqrt((c1 + c2) / mass)
    return 3 * r - np.abs(2 * force * np.sin(omega * duration / 2) / (mass * omega**2))


def borehole() -> Problem:
    """Water flow through a borehole, in m³ per year. References by tensor Gauss.

    From [Chen] Section 5.3.

    Returns:
        A `Problem` with the "mean" and "variance".

    Example:
        >>> level = [0.1, 2000, 9e4, 900, 90, 900, 1400, 11000]  # Equal heads drive no flow
        >>> print(uq.problems.borehole().function(level))
        0.0
    """
    inputs = Inputs(
        {
            "rw": uniform(0.05, 0.15),
            "r": lognormal(log_mean=7.71, log_std=1.0056),
            "Tu": uniform(63070, 115600),
            "Hu": uniform(990, 1110),
            "Tl": uniform(63.1, 116),
            "Hl": uniform(700, 820),
            "L": uniform(1120, 1680),
            "Kw": uniform(9855, 12045),
        }
    )
    return Problem("borehole", _borehole, inputs, {"mean": 77.75722598, "variance": 2088.441942})


def _borehole(x: Points) -> Values:
    rw, r, tu, hu, tl, hl, length, kw = columns(x)
    log_ratio = np.log(r / rw)
    resistance = 1 + tu / tl + 2 * length * tu / (log_ratio * rw**2 * kw)
    return 2 * np.pi * tu * (hu - hl) / (log_ratio * resistance)


def composite_beam() -> Problem:
    """A fibre composite beam's sag under its own weight, in mm. References by tensor Gauss.

    From [Wan] Section 4.1, Eq. 37.

    Returns:
        A `Problem` with the "mean" and "variance".

    Example:
        >>> means = [2, 0.1, 0.01, 3e11, 1e10, 1800, 1200, 0.5]
        >>> print(f"{uq.problems.composite_beam().function(means):.2f}")  # 5qL⁴ / 384EI
        2.37
    """
    inputs = Inputs(
        {
            "L": lognormal(mean=2.0, cov=0.01),
            "b": lognormal(mean=0.1, cov=0.03),
            "h": lognormal(mean=0.01, cov=0.03),
            "Ef": lognormal(mean=3e11, cov=0.15),
            "Em": lognormal(mean=1e10, cov=0.15),
            "rho_f": lognormal(mean=1800.0, cov=0.03),
            "rho_m": lognormal(mean=1200.0, cov=0.03),
            "f": beta(mean=0.5, cov=0.1),
        }
    )
    reference = {"mean": 2.445938231, "variance": 0.1949362833}
    return Problem("composite_beam", _composite_beam, inputs, reference)


def _composite_beam(x: Points) -> Values:
    length, width, height, e_fibre, e_matrix, rho_fibre, rho_matrix, fibre = columns(x)
    load = 9.8 * (fibre * rho_fibre + (1 - fibre) * rho_matrix) * width * height
    stiffness = (fibre * e_fibre + (1 - fibre) * e_matrix) * width * height**3 / 12
    return 1e3 * 5 * load * length**4 / (384 * stiffness)
