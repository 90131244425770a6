"""Bayesian calibration: the posterior of the inputs, given measurements of the outputs.

Here "the posterior" is that of the inputs. A score is a coordinate in which the prior is standard
normal, and every sampler works on scores.

The density:

- `observations.py`: reads what the user measured, and its noise.
- `noise.py`: the measurements in coordinates where their errors are independent.
- `likelihood.py`: their likelihood under a model of the simulator, whose variance adds to theirs.
- `density.py`: the priors times that likelihood, in NumPy and in pure JAX.

The samplers:

- `tempering.py`: from the prior to the posterior, with all of its modes.
- `spikes.py`: the narrow modes about the runs, which tempering can miss.
- `weighted.py`: an importance sample about those, for the moments and the evidence.
- `clusters.py`: the Gaussian mixtures that both propose from.
- `chains.py`: NUTS, and the checks of its chains.

What follows from a sample:

- `errors.py`: how the model's error moves the answer, and which run would lessen that most.
- `findings.py`: observations that are out of reach, inputs that are not informed, and modes.
- `as_inputs.py`: the posterior as `Inputs`.
"""
