"""Mechanisms and structures that several problems share."""

import numpy as np
from jaxtyping import Float

from jaxuq.problems.problem import Values


def slider_position(crank: Values, rod: Values, offset: Values, angle: Values) -> Values:
    """The slider's distance from the crank's pivot, along its track. `angle` is in radians."""
    return crank * np.cos(angle) + np.sqrt(rod**2 - (offset + crank * np.sin(angle)) ** 2)


def dome_sag(modulus: Values, loads: Float[np.ndarray, "nodes *n"]) -> Values:
    """How far the apex of a 52-bar dome sinks, in inches, for E in ksi and loads in kip.

    The loads act downwards on the apex, the upper ring and the lower ring, in that order. The
    geometry is our own reconstruction of that in [Wei] Paper I, Section 7.4.
    """
    forces = np.zeros((39, *np.shape(modulus)))
    forces[2::3][: len(loads)] = loads / modulus
    return np.linalg.solve(_dome_stiffness(), forces.reshape(39, -1))[2].reshape(np.shape(modulus))


def _dome_stiffness() -> Float[np.ndarray, "39 39"]:
    """The dome's stiffness matrix for a unit modulus. The last eight of 21 nodes are pinned."""
    polar = np.radians(np.repeat([0, 30, 60, 90], [1, 4, 8, 8]))
    azimuth = np.radians([0, *range(0, 360, 90), *range(0, 360, 45), *range(0, 360, 45)])
    ring = np.sin(polar)
    nodes = 240 * np.column_stack([ring * np.cos(azimuth), ring * np.sin(azimuth), np.cos(polar)])
    bars = []
    for k in range(4):
        bars += [(0, 1 + k, 2.0), (1 + k, 5 + 2 * k, 2.0), (1 + k, 1 + (k + 1) % 4, 0.6)]
        bars += [(1 + k, 5 + (2 * k + side) % 8, 1.2) for side in (-1, 1)]
    for k in range(8):
        bars += [(5 + k, 5 + (k + 1) % 8, 0.6), (5 + k, 13 + k, 2.0)]
        bars += [(5 + k, 13 + (k + side) % 8, 0.6) for side in (-1, 1)]
    first, second, areas = map(np.array, zip(*bars, strict=True))
    spans = nodes[second] - nodes[first]
    compatibility = np.einsum("bn,bk->bnk", np.eye(21)[second] - np.eye(21)[first], spans).reshape(
        52, 63
    )
    return (compatibility.T * areas / np.linalg.norm(spans, axis=1) ** 3 @ compatibility)[:39, :39]
