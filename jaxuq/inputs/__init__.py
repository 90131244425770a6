"""Distributions, their joint law, quadrature and sampling plans."""
