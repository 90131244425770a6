"""Problems of reliability over time and space, from [Wei]. Failure is g ≤ 0 anywhere, ever."""

from collections.abc import Callable

import numpy as np

from jaxuq.checks import require_choice
from jaxuq.distributions.families import lognormal, normal
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.processes import gaussian_process
from jaxuq.inputs.ranges import grid, interval
from jaxuq.problems.problem import Points, Problem, Values, columns
from jaxuq.problems.structures import dome_sag, slider_position
from jaxuq.tracing import host_only

# The probability of failure at each margin b. Without the grid it would be exp(−b² / 2).
_COSINE = {2: 1.353317071e-1, 4: 3.354271729e-4, 6: 1.522635846e-8, 8: 1.265881319e-14}
# Each correlation as a function of the lag, and the probability of failure under it.
_CORRELATIONS: dict[str, tuple[Callable[[Values], Values], float]] = {
    "sinc": (np.sinc, 6.4342e-3),
    "squared_exponential": (lambda lag: np.exp(-(lag**2) / 4), 3.95938e-3),
    "matern32": (lambda lag: (1 + lag / 4) * np.exp(-lag / 4), 3.42823e-3),
}


@host_only(instead="a problem with constant arguments")
def cosine_process(margin: int = 4) -> Problem:
    """b + U₁ cos t + U₂ sin t over a period. By quadrature.

    From [Wei] Paper I, Section 7.1.

    Args:
        margin: b, which is 2, 4, 6 or 8.

    Returns:
        A `Problem` with the "probability" of failure.

    Example:
        >>> print(f"{uq.problems.cosine_process(2).reference['probability']:.4f}")  # exp(−2² / 2)
        0.1353
    """
    if margin not in _COSINE:
        raise ValueError(f"margin must be one of {list(_COSINE)}; got {margin!r}.")
    process = gaussian_process("t", mean=margin, correlation=lambda a, b: np.cos(a - b), terms=2)
    inputs = Inputs({"g": process, "t": grid(0, 2 * np.pi, 500)})
    return Problem("cosine_process", _first, inputs, {"probability": _COSINE[margin]})


def nonstationary_process(correlation: str = "sinc") -> Problem:
    """A Gaussian process with the mean 6 + t cos t and unit variance.

    From [Wei] Paper I, Section 7.2.

    Args:
        correlation: "sinc", "squared_exponential" or "matern32".

    Returns:
        A `Problem` with the "probability" of failure.

    Example:
        >>> print(uq.problems.nonstationary_process().inputs["g"].mean[0])  # At t = 0
        6.0
    """
    require_choice(correlation, _CORRELATIONS, "correlation")
    of_lag, probability = _CORRELATIONS[correlation]
    process = gaussian_process(
        "t",
        mean=lambda t: 6 + t * np.cos(t),
        correlation=lambda a, b: of_lag(np.abs(a - b)),
        share=1 - 1e-8,
    )
    inputs = Inputs({"g": process, "t": grid(0, 5, 300)})
    return Problem("nonstationary_process", _first, inputs, {"probability": probability})


def _first(x: Points) -> Values:
    return columns(x)[0]


def slider_crank() -> Problem:
    """The motion error of two coupled sliders, in mm, against its limit of 0.94.

    From [Wei] Paper I, Section 7.3.

    Returns:
        A `Problem` with the "probability" of failure.

    Example:
        >>> print(f"{uq.problems.slider_crank().function([108, 211, 100, 213, 1]):.2f}")  # No error
        0.94
    """
    lengths = {"R1": (108, 0.05), "R2": (211, 0.2), "R3": (100, 0.05), "R4": (213, 0.2)}
    laws = {name: normal(*moments) for name, moments in lengths.items()}
    inputs = Inputs({**laws, "t": grid(0, 2, 300)})
    return Problem("slider_crank", _slider_crank, inputs, {"probability": 2.414026e-3})


def _slider_crank(x: Points) -> Values:
    *lengths, t = columns(x)

    def gap(r1: Values, r2: Values, r3: Values, r4: Values) -> Values:
        first = slider_position(r1, r2, 0 * t, np.pi * t - np.radians(45))
        return first - slider_position(r3, r4, 0 * t, np.radians(95) - np.pi * t)

    return 0.94 + gap(*lengths) - gap(*np.array([108, 211, 100, 213]))


def dome_truss_reliability() -> Problem:
    """A 52-bar dome whose apex may sink 1.3 in, with our own reconstruction of its geometry.

    From [Wei] Paper I, Section 7.4.

    Returns:
        A `Problem` with the "probability" of failure, and as "linearised" that of the process which
        FORM gives.

    Example:
        >>> print(uq.problems.dome_truss_reliability().function([25000] + [0] * 14))  # No load
        1.3
    """
    apex = gaussian_process("t", mean=40, std=4, correlation_length=2, share=1 - 1e-8)
    loads = {f"F{node}": lognormal(mean=50 if node < 6 else 60, cov=0.1) for node in range(2, 14)}
    inputs = Inputs({"E": normal(25000, 250), "F1": apex, **loads, "t": grid(0, 5, 500)})
    reference = {"probability": 3.3052e-4, "linearised": 3.3389e-4}
    return Problem("dome_truss_reliability", dome_margin, inputs, reference)


def dome_margin(x: Points) -> Values:
    return 1.3 - dome_sag(columns(x)[0], columns(x)[1:-1])


def space_time_math() -> Problem:
    """Two random inputs, two coordinates of space, and time. `reference` has pf at some `times`.

    From [Wei] Paper III, Section 6.1, Eq. 13.

    Returns:
        A `Problem` with the probability of having failed as "curve".

    Example:
        >>> print(uq.problems.space_time_math().function([0, 0, 2, 2, np.pi / 2]))  # 8 + sin t
        9.0
    """
    inputs = Inputs(
        {
            **{name: normal(0, 0.2) for name in ("x1", "x2")},
            **{name: interval(1.5, 2.5) for name in ("s1", "s2")},
            "t": grid(0, 2 * np.pi, 127),
        }
    )
    curve = np.array([4.570693e-3, 6.456263e-3, 9.444110e-3, 11.515308e-3, 11.746253e-3])
    reference = {"times": np.array([3, 3.5, 4, 4.5, 2 * np.pi]), "curve": curve}
    return Problem("space_time_math", _space_time_math, inputs, reference)


def _space_time_math(x: Points) -> Values:
    x1, x2, s1, s2, t = columns(x)
    steady = 8 + 10 * x1 + 12 * x2 + x1 * x2 + 0.1 * s1 * s2 * x1**2
    return steady + (1 + 0.2 * x2**2) * np.sin(t)


def space_time_slider() -> Problem:
    """A slider's error over its offset and starting angle. `reference` has pf at some `times`.

    From [Wei] Paper III, Section 6.2, Eq. 14.

    Returns:
        A `Problem` with the probability of having failed as "curve".

    Example:
        >>> nominal = [15, 35, 15, 0, 0.1]
        >>> print(f"{uq.problems.space_time_slider().function(nominal):.2f}")  # No error
        1.10
    """
    inputs = Inputs(
        {
            "L1": normal(15, 0.15),
            "L2": normal(35, 0.35),
            "h": interval(14.9, 15.1),
            "theta0": interval(0, np.radians(5)),
            "t": grid(0, 0.2 * np.pi, 41),
        }
    )
    curve = np.array([6.836971e-3, 8.799514e-3, 11.891392e-3, 16.935565e-3])
    reference = {"times": np.pi * np.array([0.05, 0.1, 0.15, 0.2]), "curve": curve}
    return Problem("space_time_slider", _space_time_slider, inputs, reference)


def _space_time_slider(x: Points) -> Values:
    crank, rod, offset, angle, t = columns(x)
    return 1.1 - slider_position(crank, rod, offset, angle + t) + nominal_slider(t)


def nominal_slider(t: Values) -> Values:
    return slider_position(*np.array([15.0, 35, 15]), t)  # type: ignore[call-arg]
