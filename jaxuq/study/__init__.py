"""The loop: fit, estimate, stop or propose, simulate.

A study is its `Settings`, which are fixed, and its `Record` of runs, which the `Ledger` keeps in
step with the journal. All else follows from those two, by three functions:

- `assess` gives a record's answer, its stop and the run that it needs next;
- `next_points` places that run, and the rest of its batch;
- `result_of` writes the `Result`.

`Answers` saves them from fitting a model twice. `Study` is their public face, and `run` drives it.
"""
