"""What users declare: named inputs, ranges, processes, design variables and their dependence.

`Inputs` gives every input a scalar distribution from `distributions/`. For a random variable that
is its own. Any other input, such as an interval, also has a *spec* that says what it is, and its
distribution only says where a surrogate must be accurate. Start with `joint.py`.

- `joint.py`, `copula.py`: `Inputs`, its map from standard normal space, and correlation.
- `ranges.py`, `designs.py`: intervals, fuzzy numbers and grids; design variables.
- `pboxes.py`: distributions whose parameters are such ranges.
- `parametric.py`: the distribution as a function of the design variables and the ranges.
- `processes.py`, `paths.py`: Gaussian processes over grids, and their sampled histories.
- `measurements.py`: `uq.from_samples`.
- `points.py`, `levels.py`: reading users' points; constant, discrete and categorical columns.
- `samples.py`, `box.py`: weighted samples for averages; bounds for searches.
- `summary.py`: the table that `Inputs` prints.
"""
