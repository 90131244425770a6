"""What is lost without each of `IntervalRules`, on the scoreboard's studies that it bears on.

rules.py                      every rule; it goes on where this code's last run ended
rules.py back_off surprises   some of them
"""

import argparse
import multiprocessing
import os
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import fields

import numpy as np
import scoreboard_tables as tables
from hazards import BOUNDED
from report import print_table, sized
from responses import response_cases
from scoreboard import Key, file_of_this_code, run_alike

from jaxuq.interval_rules import IntervalRules


def studies(*names: str, seeds: int = 1) -> list[Key]:
    return [(name, seed) for name in names for seed in range(seeds)]


# Those of two and of three inputs, which are quick.
RESPONSES = [name for index, name in enumerate(response_cases()) if index % 5 < 2][:12]
WHOLE = studies(*RESPONSES)
SHORT = studies(*(f"short_{name}" for name in RESPONSES), seeds=2)
SYSTEMS = studies("system_0", "system_1", "system_7", "system_8", "steep_series", seeds=2)
BANDS = studies("band_three_active", "band_decaying", "band_product", seeds=5)
BEARS_ON = {
    "cross_validation": SHORT + BANDS,
    "selection_bias": studies("band_ridge_and_product", "band_ridge", seeds=8),
    "remote_terms": studies(*BOUNDED, seeds=10),
    "disagreement": BANDS,
    "untested_terms": studies("factorial_2", "factorial_3"),
    "calibrated_freedom": BANDS,
    "freedom_of_runs": studies(*(f"fewest_{name}" for name in RESPONSES), seeds=2),
    "jackknife_floor": WHOLE + SHORT,
    "sampling_floor": studies("short_shell", "short_waves_19", seeds=10),
    "doubted_tail": studies("CantileverBeam2D", "growth", seeds=5),
    "unexplained_share": studies("indices", seeds=10),
    "rival_regions": studies("ridge_quantile", seeds=16),
    "cautious_posterior": studies("short_spill", "short_minor_mode", "short_predators", seeds=10),
    "unknown_where_crashed": studies("crash", seeds=10),
    "skew_allowance": studies("RP22", "RP25", "RP31", seeds=10),
    "discretisation": studies("kinked_density", seeds=10),
    "intervals_at_design": studies("youn_choi", seeds=5),
    "back_off": studies("bracket", seeds=5),
    "representative_runs": studies("shell", seeds=4),
    "spike_search": studies("vibration_200", seeds=10),
    "held_extrapolation": studies("bent_alone", seeds=10),
    "least_runs": studies("step", "robustness_slider", seeds=5),
    "challenges_to_pass": WHOLE + studies("stop_in_tail", seeds=5),
    "surprises": SYSTEMS,
    "extreme_challenges": studies("stop_in_tail", seeds=10),
    "early_challenges": WHOLE,
    "series_search": SYSTEMS,
    "parallel_search": studies("shallow_parallel", "system_8", "system_14", "system_35", seeds=10),
    "range_search": studies("pbox_resonance", "pbox_resonance_few", seeds=10),
}
HEADER = ["without", "studies", "calls", "coverage, %", "false stops", "worst error / half-width"]


def rows_of(keys: Sequence[Key], without: Sequence[str]) -> list[tables.Row]:
    """Studies that this code has run already are read, and not run again."""
    path = file_of_this_code(without)
    path.parent.mkdir(exist_ok=True)
    path.touch()
    if run_alike([key for key in keys if key not in tables.read(path)], path, without):
        raise RuntimeError("A study raised an error.")
    rows = tables.read(path)
    return [rows[key] for key in keys]


def summary(rows: Sequence[tables.Row]) -> list[str]:
    answers = [each for row in rows for each in row["quantities"].values()]
    overshoot = max(each["error"] / max(each["half_width"], tables.LEAST_ERROR) for each in answers)
    return [
        f"{sum(row['calls'] for row in rows):.0f}",
        f"{100 * np.mean([each['held'] for each in answers]):.1f}",
        str(sum(map(tables.is_false_stop, rows))),
        tables.figure(overshoot) if overshoot < 1e10 else "over 10¹⁰",  # Else too long for a cell.
    ]


def line_of(rule: str) -> list[str]:
    keys = sized(BEARS_ON[rule], BEARS_ON[rule][:1])
    usual, without = (summary(rows_of(keys, off)) for off in ([], [rule]))
    return [f"`{rule}`", str(len(keys)), *tables.paired(usual, without)]


def main() -> None:
    names = [rule.name for rule in fields(IntervalRules)]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("rules", nargs="*", default=sized(names, ["untested_terms"]))
    rules = parser.parse_args().rules
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(2, context, max_tasks_per_child=1) as pool:
        lines = list(pool.map(line_of, rules))
    print_table(HEADER, lines, "rules" if rules == names else None)


if __name__ == "__main__":
    main()
