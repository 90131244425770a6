"""The kernels that `uq.fit` takes by name, as pytrees. For another, subclass `uq.Kernel`."""

from jaxuq.gp.kernels import Matern32, Matern52, SquaredExponential

__all__ = ["Matern32", "Matern52", "SquaredExponential"]
