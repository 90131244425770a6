"""From users' runs to a model. `fitter.py` has the steps of a fit, and is the place to start."""
