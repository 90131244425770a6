"""Integrals of a posterior over the inputs: moments and Sobol indices."""
