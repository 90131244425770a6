"""Kernels, trends, the Kriging posterior and its fitting."""
