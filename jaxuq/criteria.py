"""Criteria for `uq.score` and `uq.select`. Each is pure, differentiable and vectorised."""

from jaxuq.learning.boundary import EFF, U
from jaxuq.learning.criterion import Custom
from jaxuq.learning.improvement import AEI, EI, LogEI
from jaxuq.learning.integral import L, VarianceReduction

__all__ = ["AEI", "EFF", "EI", "Custom", "L", "LogEI", "U", "VarianceReduction"]
