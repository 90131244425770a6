"""The Gaussian process itself: universal Kriging for one output, at given hyperparameters.

`fitting/` chooses the hyperparameters, and `model/` gathers posteriors into the user's `Model`.
Three coordinates recur: x is in the user's units, t is x standardised, and z is t in the kernel's
coordinates, where every length scale is one. Start with `posterior.py`.

- `posterior.py`: the runs, the prior, conditioning, and the mean and covariance.
- `kernels.py`, `metric.py`, `trends.py`: the correlation function, the map from t to z, and the
  polynomial mean.
- `own_kernels.py`: the checks of a user's kernel, and its fields as hyperparameters.
- `likelihood.py`, `evidence.py`: the restricted likelihood, and the same in the user's units.
- `cross_validation.py`: leave-one-out.
- `output.py`: a posterior in the user's units.
- `levels.py`, `slopes.py`: Co-Kriging, and runs that come with gradients.
- `links.py`, `pieces.py`: outputs that are a transform of a process, or have kinks or jumps.
- `exact.py`, `resolution.py`: a kernel's exact integrals, and the panels that quadrature needs.
- `bulk.py`, `padding.py`: fast prediction at many points, and the sizes that share compiled code.
"""
