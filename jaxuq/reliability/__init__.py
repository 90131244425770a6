"""Reliability methods that call the limit state itself. Failure is g ≤ 0.

`g` takes a point in the order of the inputs. `kind` says what else it can do: "black_box" gets
one NumPy point at a time, "vectorised" an array with a point in each row, and "jax" is compiled,
mapped and differentiated. The first two are differentiated by finite differences. Every result
counts its `calls`.
"""

# The docstring above is the user's. The files are:
#
# - limit_state.py: the user's g as a counted function of standard normal variables.
# - approximations.py: FORM and SORM. sampling.py: Monte Carlo and subset simulation.
# - over_time.py: pf(t), from FORM at each instant (instants.py) or at a few (interpolation.py).
# - tails.py, traced_tail.py, saddlepoint.py: the probability of a union of linear limit states.
#
# The rest are for a surrogate, and serve `quantities/`:
#
# - region.py, failure_region.py, tail_region.py, importance.py: importance samples past a level.
# - lines.py: line sampling in pure JAX.
# - critical_points.py: the point of a path over a grid that decides its lifetime or its loss.

from jaxuq.reliability.approximations import form, sorm
from jaxuq.reliability.over_time import time_and_space, time_dependent
from jaxuq.reliability.sampling import monte_carlo, subset_simulation
from jaxuq.reliability.tails import normal_minimum_pdf, normal_tail

__all__ = [
    "form",
    "monte_carlo",
    "normal_minimum_pdf",
    "normal_tail",
    "sorm",
    "subset_simulation",
    "time_and_space",
    "time_dependent",
]
