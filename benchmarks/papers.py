"""The tables of docs/papers.md: every example of every paper, beside our figures.

Ten seeds take some hours. Each finished trial is kept in `--trials`, so the command can be stopped
and run again, or run for different papers side by side.
"""

import argparse
import json
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import jax
import numpy as np
from paper_examples import PAPERS, Example
from paper_trials import Trial
from report import TINY, figure, print_machine, sized

import jaxuq as uq

ROOT = Path(__file__).parent.parent
PAGE = ROOT / "docs" / "papers.md"
HEADER = [
    "example",
    "published: calls",
    "error",
    "their method here: calls",
    "error",
    "our default: calls",
    "error",
    "calls to the published error",
    "seeds",
]
# The methods that an example may have.
SIDES = ("theirs", "ours")
Trials = dict[tuple[str, str], dict[int, Trial]]


def read_trials(path: Path) -> Trials:
    trials: Trials = defaultdict(dict)
    for line in path.read_text().splitlines() if path.exists() and not TINY else ():
        name, side, seed, trial = json.loads(line)
        trials[name, side][seed] = Trial(*trial)
    return trials


def run_missing(example: Example, seeds: int, trials: Trials, path: Path) -> None:
    for side in SIDES:
        count = seeds if example.is_random or side == "ours" else 1
        for seed in range(count if getattr(example, side) else 0):
            if seed in trials[example.name, side]:
                continue
            trial = trials[example.name, side][seed] = getattr(example, side)(seed)
            if not TINY:
                with path.open("a") as file:
                    print(json.dumps([example.name, side, seed, trial]), file=file)
    jax.clear_caches()


def joined(values: Sequence[float]) -> str:
    return " / ".join(figure(value) if value >= 1e-3 else "< 0.001" for value in values)


def summary(trials: Sequence[Trial], published: Sequence[float] | None = None) -> list[str]:
    """An error of over twice the `published` one is in bold."""
    if not trials:
        return ["", ""]
    calls = " + ".join(f"{n:g}" for n in np.median([trial.calls for trial in trials], axis=0))
    errors = np.array([trial.errors for trial in trials])
    median = np.median(errors, axis=0)
    misses = published is not None and np.any(median > 2 * np.array(published))
    text = f"**{joined(median)}**" if misses else joined(median)
    return [calls, text + f" ({joined(errors.max(axis=0))})" * (len(trials) > 1)]


def calls_to_reach(example: Example, trials: Sequence[Trial]) -> str:
    """Over half of the published calls is in bold."""
    published = example.calls.split(" + ")[-1]
    if not trials or example.errors is None or not example.is_random:
        return ""
    reached = np.median([np.inf if trial.reached is None else trial.reached for trial in trials])
    if np.isinf(reached):
        return "**not reached**"
    misses = published.isdigit() and reached > int(published) / 2
    return f"**{reached:g}**" if misses else f"{reached:g}"


def rows(examples: Sequence[Example], trials: Trials) -> Iterator[list[str]]:
    yield HEADER
    yield ["---"] * len(HEADER)
    for example in examples:
        theirs, ours = (list(trials[example.name, side].values()) for side in SIDES)
        yield [
            example.name,
            example.calls,
            "not given" if example.errors is None else joined(example.errors),
            *summary(theirs, example.errors),
            *summary(ours),
            calls_to_reach(example, ours),
            ", ".join(dict.fromkeys(str(len(found)) for found in (theirs, ours) if found)),
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=sized(10, 1))
    parser.add_argument("--papers", nargs="+", default=sized([*PAPERS], ["chen"]), choices=PAPERS)
    parser.add_argument("--only", default="", help="run only the examples that match this pattern")
    parser.add_argument("--trials", type=Path, default=ROOT / "paper-trials.jsonl")
    parser.add_argument("--write", action="store_true", help="put the tables into the page")
    options = parser.parse_args()
    uq.enable_x64()
    warnings.simplefilter("ignore", uq.JaxuqWarning)
    print_machine()
    for paper in options.papers:
        examples = list(islice(PAPERS[paper](), sized(None, 1)))
        trials = read_trials(options.trials)
        for example in examples:
            if re.search(options.only, example.name):
                run_missing(example, options.seeds, trials, options.trials)
        table = "".join(f"| {' | '.join(row)} |\n" for row in rows(examples, trials))
        print(f"\n{table}", flush=True)
        if options.write:
            mark = f"<!-- {paper} -->\n\n"
            before, after = PAGE.read_text(encoding="utf-8").split(mark)
            after = re.sub(r"\A(\|.*\n)+", "", after)
            PAGE.write_text(before + mark + table + after, encoding="utf-8")


if __name__ == "__main__":
    main()
