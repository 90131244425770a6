"""Where to run the simulator next: learning criteria, and the search for their best points.

A criterion rates a candidate point by the model's prediction there. `uq.score` and `uq.select`
apply one to a pool, which may be larger than memory. Goals use the same parts to propose runs.

- `criterion.py`: the base classes. `boundary.py` has U and EFF, `improvement.py` has expected
  improvement, and `integral.py` has the criteria for the output's mean.
- `scoring.py`, `selection.py`: `uq.score` and `uq.select`.
- `pools.py`, `blocks.py`: reading a pool in blocks, and evaluating a block on the devices.
- `bounds.py`: cheap bounds on a score, by which `uq.select` skips most points.
- `candidates.py`: the rated points that a goal hands to its study.
- `ak_mcs.py`, `improvement_search.py`: candidates for a failure probability, and for a minimum.
- `choices.py`: moves among the values of discrete inputs.
- `pairs.py`: the mean at every pair of a sample and a grid point.
"""
