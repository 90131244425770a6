"""Reads the measurements that a study file's `Calibration` names, from tables beside the file."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxuq.checks import as_floats, require_choice
from jaxuq.files.tables import Table
from jaxuq.inverse.observations import MAX_OUTPUTS

# Of a table that has a row for each repeat. They are held in memory, at 8 bytes each.
_MOST_CELLS = 1_000_000
_KEYS = ("table", "column", "sheet", "decimal")


def is_table(given: Any) -> bool:
    """Whether a value of the study file names a table: by its path, or with more keys."""
    return isinstance(given, str) or (
        isinstance(given, dict) and isinstance(given.get("table"), str)
    )


def read_table(
    given: Any, outputs: Sequence[str] | None, home: Path
) -> Float[np.ndarray, "repeats k"]:
    """The table has a column for each of the `outputs`, or with `column` a row for each."""
    source = {"table": given} if isinstance(given, str) else given
    for key in source:
        require_choice(key, _KEYS, "A key")
    if "decimal" in source:
        require_choice(source["decimal"], (".", ","), "decimal")
    columns = source.get("column", outputs)
    if columns is None:
        raise ValueError(
            "Name the table's columns in outputs, at the top of the study file. Or if it has a row "
            'for each output, name the column, as in { table = "test.csv", column = "strain" }.'
        )
    names = [columns] if isinstance(columns, str) else columns
    if not (isinstance(names, list) and names and all(isinstance(name, str) for name in names)):
        raise ValueError(f"column must be a heading, or a list of them; got {columns!r}.")
    is_by_row = "column" in source
    most = MAX_OUTPUTS if is_by_row else _MOST_CELLS // len(names)
    try:
        path = home / source["table"]
        table = Table(path, names, source.get("decimal"), sheet=source.get("sheet"))
        values = table.read(names, required=0, most=most).values
    except ValueError as error:  # Its advice is for the flags of a command.
        message = str(error).replace("--decimal", "the key decimal").replace("--sheet", "sheet")
        raise ValueError(message) from None
    return values.T if is_by_row else values


def named(observed: Any, outputs: Sequence[str] | None) -> Any:
    """The observations under the names of the `outputs`, if the file has those."""
    if outputs is None:
        return observed
    if len(set(outputs)) < len(outputs):
        raise ValueError("outputs must not have a name twice.")
    if isinstance(observed, dict):
        for name in observed:
            require_choice(name, outputs, "A name")
        return {name: observed.get(name, np.nan) for name in outputs}
    table = np.atleast_2d(as_floats(observed, "It"))
    if table.shape[-1] != len(outputs):
        raise ValueError(
            f"It has {table.shape[-1]} values for each experiment, but there are {len(outputs)} "
            "outputs. Give one for each, with nan for any that was not measured."
        )
    return dict(zip(outputs, table.T, strict=True))
