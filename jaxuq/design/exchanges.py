"""Moves of many discrete variables at once, chosen as if their effects added up.

That is a knapsack problem. Its linear relaxation prices the constraints, and its best solutions lie
among the combinations that cost least at those prices.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import linprog

# The cheapest combinations that are checked against the constraints. More miss fewer that fit.
_CHEAPEST = 4096


def best_exchanges(
    columns: Int[np.ndarray, " m"],
    changes: Float[np.ndarray, " m"],
    uses: Float[np.ndarray, "m c"],
    room: Float[np.ndarray, " c"],
    count: int,
) -> Int[np.ndarray, "count columns"]:
    """Up to `count` sets of moves of the least total change, whose uses fit in the `room`.

    Each has a move for each column, or −1 for none.
    """
    groups = columns == np.unique(columns)[:, None]
    limits = np.append(room, np.ones(len(groups)))
    relaxed = linprog(changes, np.vstack([uses.T, groups]), limits)
    if not relaxed.success:
        return np.empty((0, len(groups)), int)
    prices = -relaxed.ineqlin.marginals[: len(room)]
    # The last row is that of −1.
    effects = np.vstack([np.column_stack([changes, uses]), np.zeros(1 + len(room))])
    priced = effects @ np.append(1, prices)
    sets = np.empty((1, 0), int)
    totals = np.zeros(1)
    for group in groups:
        moves = np.append(np.flatnonzero(group), -1)
        sums = np.ravel(totals[:, None] + priced[moves])
        cheapest = np.argsort(sums)[:_CHEAPEST]
        rows, places = np.divmod(cheapest, len(moves))
        sets = np.column_stack([sets[rows], moves[places]])
        totals = sums[cheapest]
    combined = effects[sets].sum(axis=1)
    fits = np.all(combined[:, 1:] <= room, axis=1)
    return sets[fits][np.argsort(combined[fits, 0])[:count]]
