"""Quadrature rules, sampling plans, minimisers and extended precision."""
