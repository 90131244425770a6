"""Bounds and distributions of a fitted model's output."""
