"""Output shared by the benchmarks."""

import os
import platform
from collections.abc import Iterable, Sequence
from importlib.metadata import version

import numpy as np


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A Markdown table, printed row by row as the results arrive."""
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def figure(value: float, digits: int = 2) -> str:
    return np.format_float_positional(value, digits, fractional=False, trim="-")


def print_machine() -> None:
    cores, python = os.cpu_count(), platform.python_version()
    print(f"{platform.machine()}, {cores} cores, Python {python}, jax {version('jax')}")
