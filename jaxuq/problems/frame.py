"""A two-bay, ten-storey concrete frame under lateral loads, solved by scikit-fem."""

from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxuq.checks import import_extra
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.ranges import fuzzy, interval
from jaxuq.problems.bounds import bounds_reference, within_three_stds
from jaxuq.problems.problem import Problem, row_by_row

# As in [Hybrid] Section 4.4.
_STOREYS = 10
# In metres.
_STOREY_HEIGHT = 3.0
# The span between columns, in metres.
_BAY = 6.0
# Poisson's ratio, the usual one for concrete.
_POISSON = 0.2
# Cells along a beam; few, so that a solve is quick. One more holds each joint.
_ALONG_BEAM = 4
# The same along a column.
_ALONG_COLUMN = 3


def ten_storey_frame() -> Problem:
    """The roof drift in mm, with 11 random, 2 interval and 2 fuzzy inputs. Needs `jaxuq[fem]`.

    Members are square. The costly model has quadratic elements. The cheap one has bilinear
    elements on the same mesh, which lock and are far too stiff. The references come from the
    costly model, by `benchmarks/frame_reference.py`.

    It is a plane frame of our own, with the kinds of input of [Hybrid] Section 4.4.

    Returns:
        A `Problem` with a `cheap` model, and the bounds of both moments at three α-cuts.

    Example:
        >>> len(uq.problems.ten_storey_frame().inputs)
        15
    """
    import_extra("skfem", "fem")
    reference = bounds_reference(
        [[34.640588, 57.225105], [37.878539, 50.632562], [41.799090, 45.419175]],
        [[3.845904, 8.231687], [4.351974, 6.866687], [4.997192, 5.878559]],
    )
    costly, cheap = (partial(row_by_row, partial(_drift, order)) for order in (2, 1))
    return Problem("ten_storey_frame", costly, frame_inputs(), reference, cheap=cheap)


def frame_inputs() -> Inputs:
    """[Hybrid] Table 7, in SI units."""
    means = {"E_beam": 3.25e10, "E_column": 3.25e10, "A_ground": 0.36, "A_column": 0.16}
    laws: dict[str, Any] = {name: within_three_stds(m, 0.05 * m) for name, m in means.items()}
    laws["A_beam"] = fuzzy(0.2, 0.24, 0.28)
    for floor, mean in enumerate(np.arange(25e3, 38e3, 2e3), start=1):
        laws[f"F{floor}"] = within_three_stds(mean, 0.05 * mean)
    laws |= {"F8": interval(35e3, 45e3), "F9": interval(40e3, 50e3), "F10": fuzzy(45e3, 50e3, 55e3)}
    return Inputs(laws)


def _drift(order: int, x: Float[np.ndarray, " 15"]) -> float:
    return float(flexibilities(x[:5], order) @ x[5:])


def flexibilities(members: Float[np.ndarray, " 5"], order: int) -> Float[np.ndarray, " 10"]:
    """The roof drift in mm per newton at each floor. By reciprocity, one solve gives them all."""
    skfem = import_extra("skfem", "fem")
    tensors = import_extra("skfem.helpers", "fem")

    e_beam, e_column, *areas = members
    ground, column, beam = np.sqrt(areas)
    across = _ALONG_BEAM + 1
    up = _ALONG_COLUMN + 1
    cells = skfem.MeshQuad.init_tensor(np.arange(2 * across + 2.0), np.arange(_STOREYS * up + 1.0))
    i, j = np.floor(cells.p[:, cells.t].mean(axis=1))
    cells = cells.restrict(np.flatnonzero((i % across == 0) | (j % up == up - 1)))
    i, j = np.floor(cells.p[:, cells.t].mean(axis=1))
    of_column = np.where(j < up - 1, ground, column) * e_column
    stiffness = np.where(i % across == 0, of_column, beam * e_beam)  # Modulus × thickness.

    # Stretch the unit cells to the members' depths.
    i, j = cells.p
    floors = np.arange(1, _STOREYS + 1)
    levels = np.add.outer(floors * _STOREY_HEIGHT, [-beam / 2, beam / 2])
    height = np.interp(j, np.append(0, np.add.outer(floors * up, [-1, 0])), np.append(0, levels))
    faces = np.add.outer(np.arange(3) * across, [0, 1]).ravel()
    side = np.interp(i, faces, np.tile([-0.5, 0.5], 3)) * np.where(j < up, ground, column)
    mesh = skfem.MeshQuad(
        np.stack([np.interp(i, faces, np.repeat(np.arange(3) * _BAY, 2)) + side, height]), cells.t
    )

    @skfem.BilinearForm
    def energy(u: Any, v: Any, w: Any) -> Any:
        a = tensors.sym_grad(u)
        b = tensors.sym_grad(v)
        dilation = _POISSON * tensors.trace(a) * tensors.trace(b)
        plane_stress = (1 - _POISSON) * tensors.ddot(a, b) + dilation
        return stiffness[:, None] * plane_stress / (1 - _POISSON**2)

    element = skfem.ElementQuad2() if order == 2 else skfem.ElementQuad1()
    basis = skfem.Basis(mesh, skfem.ElementVector(element), intorder=2 * order)
    sways = basis.nodal_dofs[
        0, [np.flatnonzero((i == 0) & (j == up * floor))[0] for floor in floors]
    ]
    load = basis.zeros()
    load[sways[-1]] = 1e3
    clamped = basis.get_dofs(lambda x: x[1] == 0)
    return skfem.solve(*skfem.condense(energy.assemble(basis), load, D=clamped))[sways]
