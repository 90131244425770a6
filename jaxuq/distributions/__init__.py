"""Scalar distributions: their constructors, quantiles and quadrature rules."""
