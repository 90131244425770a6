"""The columns of a table that hold gradients, such as "dstress/dthickness"."""

import re
from collections.abc import Sequence

from jaxuq.files.headers import loosely
from jaxuq.files.tables import Table

# For each output's and input's heading, that of the slope.
SlopeColumns = dict[tuple[str, str], str]


def slope_heading(output: str, name: str) -> str:
    return f"d{output}/d{name}"


def slope_columns(table: Table) -> SlopeColumns:
    """Those named after two other columns: dy/dx, d(y)/d(x), ∂y/∂x or dy_dx."""
    found: SlopeColumns = {}
    for heading in table.columns if table.has_header else ():
        if (pair := _pair_in(heading, table)) is None:
            continue
        if pair in found:
            raise ValueError(f"{table.path}: {found[pair]!r} and {heading!r} are the same slope.")
        found[pair] = heading
    return found


def among(slopes: SlopeColumns, outputs: Sequence[str], inputs: Sequence[str]) -> SlopeColumns:
    return {(y, x): name for (y, x), name in slopes.items() if y in outputs and x in inputs}


def _pair_in(heading: str, table: Table) -> tuple[str, str] | None:
    """A name may hold the separator itself, so each place that could be it is tried."""
    text = loosely(heading)
    if not text.startswith(("d", "∂")):
        return None
    for separator in re.finditer(r"[/ ] ?[d∂]", text):
        output, name = (
            table.column_of(part)
            or table.column_of(part.strip().removeprefix("(").removesuffix(")"))
            for part in (text[1 : separator.start()], text[separator.end() :])
        )
        if output and name and output != name:
            return output, name
    return None
