"""Runs the user's simulator, which is a Python function or an external program.

A study hands points to `Workers` and gets outcomes back. Two kinds of trouble are kept apart
throughout. A run that *fails* is a fact about its point, and is recorded. A run that *could not be
made*, as when it is cancelled, says nothing of its point, and raises `InterruptedError` or the
like. Start with `workers.py`.

- `simulator.py`, `gradients.py`: `uq.Simulator`, and the gradients that it may give.
- `workers.py`, `executors.py`, `process_pool.py`, `portable.py`: where a run is made, and how a
  function gets there.
- `command.py`, `programs.py`: `uq.Command`, and finding its program.
- `templates.py`, `formats.py`, `rounding.py`: writing a point into an input deck, exactly.
- `results.py`: reading the outputs from what the program wrote.
- `supervision.py`, `supervisor.py`, `sources.py`: the process that watches a run, and outlives the
  study.
- `process_tree.py`: finding and ending all that a run has started.
"""
