"""Numerical tools that know nothing of Kriging or of a user's inputs.

- `plans.py`: Latin hypercubes, Sobol points, and the sampling error of replicates.
- `panels.py`, `cubature.py`: quadrature on intervals, and for a standard normal vector.
- `minimise.py`, `descent.py`: compiled BFGS, and many small searches in boxes.
- `extended.py`: Gram matrices with more digits than float64 has.
- `compiling.py`, `mapping.py`, `packing.py`: `jax.jit` and loops that compile and call cheaply.
- `devices.py`, `device_rows.py`: work goes to the devices that hold the user's data.
- `pytrees.py`, `memory.py`, `threads.py`: the base of our pytrees, a cache, and LAPACK's threads.
"""
