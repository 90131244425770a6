"""The README's tables, which repeat figures that stand in the manual with their methods."""

import paper_tables
import seed_tables
from scoreboard_tables import HELD_OUT, RECORD, holds, is_false_stop, read
from stored import Table, read_tables


def moments() -> Table:
    rows = [
        [
            example.name,
            example.calls,
            paper_tables.joined(example.errors),
            *paper_tables.summary(example.ours),
        ]
        for example in paper_tables.read("chen")
        if example.ours
    ]
    return Table(
        ["mean / variance of", "published calls", "error, %", "our calls", "error, %"], rows
    )


def failures() -> Table:
    rows = [row[1:5] for row in seed_tables.table("failures").rows]
    return Table(["failure probability of", "published calls", "our calls", "error, %"], rows)


def trust() -> Table:
    every = list(read(RECORD).values())
    held_out = [row for row in every if row["group"] == HELD_OUT]

    def line(label: str, rows: list) -> list[object]:
        converged = [row for row in rows if row["converged"]]
        counts = sum(map(holds, converged)), sum(map(is_false_stop, converged))
        return [label, len(rows), len(converged), *counts]

    header = ["problems", "studies", "converged", "of those, intervals held", "false stops"]
    rows = [line("all", every), line("those with no part in choosing the defaults", held_out)]
    return Table(header, rows)


def scoring() -> Table:
    """The least and the greatest ratio to each peer, over the numbers of runs."""
    header, rows = read_tables()["scoring"]

    def line(peer: str) -> list[str]:
        column = header.index(f"faster than {peer}")
        pairs = [str(row[column]).replace("×", "").split(" / ") for row in rows]
        works = zip(*pairs, strict=True)
        return [peer, *(f"{min(each, key=float)} to {max(each, key=float)}" for each in works)]

    works = "the means and stds of 10⁵ points", "the best of 10⁶ candidates"
    return Table(["times as fast as", *works], [line("scikit-learn"), line("BoTorch")])


def tables() -> dict[str, Table]:
    return {
        "headline_moments": moments(),
        "headline_failures": failures(),
        "headline_trust": trust(),
        "headline_scoring": scoring(),
    }
