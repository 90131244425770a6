"""The reference bounds of `ten_storey_frame` and `spatial_frame`, by Gauss quadrature.

The drift is linear in the loads, so only the five members' properties need solves.
"""

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np
from report import is_skipped, sized
from scipy import stats
from scipy.linalg import eigh_tridiagonal

import jaxuq as uq
from jaxuq.problems.frame import flexibilities, frame_inputs
from jaxuq.problems.opensees import spatial_flexibilities

CUT_NORMAL = stats.truncnorm(-3, 3)


def three_point_rule() -> tuple[np.ndarray, np.ndarray]:
    """Exact to degree five for a normal cut at three standard deviations."""
    second = CUT_NORMAL.moment(2)
    fourth = CUT_NORMAL.moment(4)
    nodes, vectors = eigh_tridiagonal(np.zeros(3), np.sqrt([second, fourth / second - second]))
    return nodes, vectors[0] ** 2


def print_bounds(name: str, solve: Callable[[np.ndarray], np.ndarray]) -> None:
    inputs = frame_inputs()
    (nodes, masses) = three_point_rule()
    means = np.array(
        [inputs[name].base_dist.loc for name in np.take(inputs.names, inputs.columns())]
    )
    index = np.array(list(itertools.product(range(3), repeat=4)))
    index = index[: sized(None, 1)]
    members = means[:4] * (1 + 0.05 * nodes[index])
    weights = masses[index].prod(axis=1)
    of_loads = np.append((0.05 * means[4:]) ** 2 * CUT_NORMAL.var(), np.zeros(3))
    solved: dict[float, np.ndarray] = {}
    for alpha in sized((0, 0.5, 1), (1,)):
        found = []
        box = [np.linspace(*inputs[n].cut(alpha), 3) for n in ("A_beam", "F8", "F9", "F10")]
        for beam, *loads in itertools.product(*box):
            if (beam := round(beam, 9)) not in solved:
                solved[beam] = np.array([solve(np.append(m, beam)) for m in members])
            drift = solved[beam] @ np.append(means[4:], loads)
            mean = weights @ drift
            found.append([mean, weights @ ((drift - mean) ** 2 + solved[beam] ** 2 @ of_loads)])
        mean, variance = np.transpose([np.min(found, axis=0), np.max(found, axis=0)]).tolist()
        print(f"{name}, alpha {alpha}: mean {mean}, variance {variance}")


if __name__ == "__main__":
    uq.enable_x64()
    if not is_skipped("openseespy"):
        print_bounds("spatial_frame", spatial_flexibilities)
    print_bounds("ten_storey_frame", partial(flexibilities, order=2))
