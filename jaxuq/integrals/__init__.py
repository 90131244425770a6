"""Integrals of a model over its inputs. `integrator.py` is the way in."""
