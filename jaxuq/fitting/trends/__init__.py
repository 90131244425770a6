"""Polynomial trends that are chosen from the runs."""
