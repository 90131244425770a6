"""The best design under scatter: its space, and the search for it. Any `Quantity` can be a cost.

- `best_design.py`: the question that a study asks. `pareto.py`: `uq.pareto_front`.
- `space.py`: the designs and the scenarios.
- `statistics.py`, `costs.py`: what a user's objective and constraints read, and their derivatives.
- `landscape.py`: those costs on a model, with their gradients in the design.
- `search.py`, `local.py`: SLSQP from several starts.
- `choosing.py`, `exchanges.py`: choices from lists.
- `margins.py`, `uncertainty.py`: the optimum's intervals and regret, and the gain of a run.
"""
