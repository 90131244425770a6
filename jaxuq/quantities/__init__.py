"""The questions that can be asked of a model, each written once.

Start with `quantity.py`, which has the base classes, and `statistic.py` for a question of your own.

- `moments.py`, `failure.py`, `tails.py`, `lifetime.py`, `quality_loss.py`: the quantities, which a
  design can use too. `paths.py` is the base of the last two.
- `bounds.py` with `extremes.py` and `member_moments.py`, `failure_bounds.py` with
  `failure_search.py`, `field_moments.py`, `envelope.py`, `density.py`, `minimum.py`: questions for
  a study.
- `linearisation.py`: what a design search asks of a quantity. `failure_lines.py`,
  `failure_directions.py`, `tail_sample.py` and `nominal_paths.py` are the samples that answer it.
- `moment_functions.py`, `tail_functions.py`, `sobol.py`, `sobol_intervals.py`, `shapley.py`,
  `distribution.py`: the public functions of a fitted model.
"""
