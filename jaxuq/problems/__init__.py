"""Benchmark problems with reference values. Each function here returns a `Problem`."""

from jaxuq.problems.moments import borehole, composite_beam, ishigami, nonlinear_oscillator
from jaxuq.problems.problem import Problem

__all__ = ["Problem", "borehole", "composite_beam", "ishigami", "nonlinear_oscillator"]
