"""The Gaussian process: kernels, trends, fidelity levels, the posterior and its likelihood."""
