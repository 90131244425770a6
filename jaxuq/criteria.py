"""Criteria for `uq.score` and `uq.select`. Each is pure, differentiable and vectorised."""

from jaxuq.scoring.boundary import EFF, U
from jaxuq.scoring.criterion import Custom
from jaxuq.scoring.improvement import AEI, EI, LogEI
from jaxuq.scoring.integral import L, VarianceReduction

__all__ = ["AEI", "EFF", "EI", "Custom", "L", "LogEI", "U", "VarianceReduction"]
