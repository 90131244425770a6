"""Decides what each column of a user's table is for, and says so."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxuq.checks import warn
from jaxuq.cli.runs import FIDELITY
from jaxuq.cli.slopes import among, slope_columns
from jaxuq.files.headers import loosely
from jaxuq.files.tables import Column, Table

# A table is held in memory whole, at 8 bytes a cell.
MAX_ROWS = 1_000_000
# A column is text if it has this many words for each number. With fewer, a word is a mistake.
_WORDS_PER_NUMBER = 10
# Text with more values than this labels single rows, and is no status or category.
_MOST_STATES = 8
# Headings of columns that number the runs, such as "run id" or pandas' "Unnamed: 0".
_COUNTER = re.compile(
    r"(run|case|sample|job|sim|simulation|trial|row|iter|iteration|eval|experiment|design|point)?"
    r"[ .-]?(id|idx|index|no|nr|num|number|#)?\.?|seed|replicate|unnamed: \d+"
)
# Headings of columns that say how a run ended.
_STATUS = re.compile(
    r"(\w+ )?(status|flag|converged|success|failed|valid)|ok|(exit|return|error) ?code"
)


class Columns(NamedTuple):
    """Headings by their use. `inputs` has one for each input's name, `ignored` the reasons."""

    inputs: dict[str, str]
    outputs: dict[str, str]
    fidelity: str | None
    ignored: dict[str, str]
    inputs_guessed: bool
    gradients: list[str]

    def notes(self) -> list[str]:
        notes = [f"Inputs: {_listed(self.inputs)}.", f"Outputs: {_listed(self.outputs)}."]
        if self.fidelity is not None:
            notes.append(f"Fidelity levels: {self.fidelity!r}.")
        if self.gradients:
            notes.append(f"Gradients: {', '.join(map(repr, self.gradients))}.")
        notes += [f"Ignored: {name!r}, {reason}." for name, reason in self.ignored.items()]
        if self.inputs_guessed:
            notes.append(
                "The inputs are a guess: all the other columns of numbers. If one is a result or "
                "a label, name it with --output or --ignore, or name the inputs with --input."
            )
        return notes


class Choice(NamedTuple):
    """The columns that flags name, by heading or by place."""

    inputs: Sequence[str]
    outputs: Sequence[str]
    ignored: Sequence[str]

    def headings(self, inputs: Sequence[str], outputs: Sequence[str]) -> list[str]:
        """What the header must hold, given the names in a study file."""
        wanted = [*(self.inputs or inputs), *(self.outputs or outputs)]
        return [name for name in wanted if not re.fullmatch(r"(column )?\d+", name)]


def assign(table: Table, choice: Choice, names: Sequence[str], outputs: Sequence[str]) -> Columns:
    """`names` and `outputs` are those of a study file, if there is one. Flags come first."""
    given_inputs, given_outputs, unwanted = (
        list(map(table.column_for, references)) for references in choice
    )
    if table.has_header:
        given_inputs = given_inputs or list(map(table.column_for, names))
        given_outputs = given_outputs or list(map(table.column_for, outputs))
    taken = [*given_inputs, *given_outputs, *dict.fromkeys(unwanted)]
    if twice := [name for name, count in Counter(taken).items() if count > 1]:
        raise ValueError(f"{table.path}: {twice} cannot have more than one use.")
    fidelity = None if table.column_of(FIDELITY) in taken else table.column_of(FIDELITY)
    slopes = {pair: name for pair, name in slope_columns(table).items() if name not in taken}
    apart = {*given_inputs, fidelity, *slopes.values()}
    others = [c for c in table.survey(MAX_ROWS) if c.name not in apart]
    results = [c for c in others if c.name in given_outputs]
    others = [c for c in others if c.name not in taken and (c.has_heading or not _is_empty(c))]
    ignored = dict.fromkeys(unwanted, "as asked") | _helpers(table, others, not given_inputs)
    free = [c for c in others if c.name not in ignored]
    if not given_outputs and slopes and not outputs:  # The slopes say which they are.
        results = [c for c in free if c.name in {output for output, _ in slopes}]
        given_outputs = [c.name for c in results]
        free = [c for c in free if c.name not in given_outputs]
    if not given_outputs:
        count = 1 if table.has_header else max(len(outputs), 1)
        if len(free) < count or (given_inputs and len(free) > count):
            left = [c.name for c in others]
            raise ValueError(f"{table.path}: say which of {left} is the output, with --output.")
        results = free[-count:]
        free = free[:-count]
        given_outputs = [c.name for c in results]
    is_guess = not given_inputs
    if not is_guess:
        ignored |= {c.name: "which is not among the inputs or outputs" for c in free}
    else:
        ignored |= _unfit_for_inputs(free, results)
        given_inputs = [c.name for c in free if c.name not in ignored]
    if not given_inputs or (names and len(names) != len(given_inputs)):
        wanted = f"the inputs {list(names)}" if names else "the inputs"
        raise ValueError(
            f"{table.path}: for {wanted} it has {given_inputs or 'no column'}, beside the outputs "
            f"{given_outputs}. Choose with --input, --output and --ignore."
        )
    used = list(among(slopes, given_outputs, given_inputs).values())
    reason = "which is no slope of an output along an input"
    ignored |= {name: reason for name in slopes.values() if name not in used}
    is_named = not choice.outputs and len(outputs) == len(given_outputs)
    return Columns(
        _paired(names or given_inputs, given_inputs),
        dict(zip(outputs if is_named else given_outputs, given_outputs, strict=True)),
        fidelity,
        ignored,
        is_guess,
        used,
    )


def _paired(names: Sequence[str], headings: Sequence[str]) -> dict[str, str]:
    """In order, except that a column which bears an input's name belongs to that input."""
    spelt = [loosely(heading) for heading in headings]
    matched = {
        name: headings[spelt.index(loosely(name))] for name in names if loosely(name) in spelt
    }
    matched |= {name: name for name in names if name in headings}
    rest = (heading for heading in headings if heading not in matched.values())
    return {name: matched[name] if name in matched else next(rest) for name in names}


def _listed(columns: dict[str, str]) -> str:
    return ", ".join(
        repr(name) if loosely(name) == loosely(heading) else f"{name!r} from {heading!r}"
        for name, heading in columns.items()
    )


def _helpers(table: Table, columns: Sequence[Column], needs_inputs: bool) -> dict[str, str]:
    """The columns that describe a run, and are neither its input nor its output."""
    reasons = {}
    for column in columns:
        if _is_text(column) or (_is_whole(column) and _STATUS.fullmatch(loosely(column.name))):
            reasons[column.name] = _describe_states(column)
        elif table.has_header and not column.has_heading:
            reasons[column.name] = "which has no heading"
        elif _is_whole(column) and _COUNTER.fullmatch(loosely(column.name)):
            reasons[column.name] = "which numbers the runs"
    free = [column for column in columns if column.name not in reasons]
    # Only the first can be told by its values: later ones may be a sweep, or a rising count.
    if free and _counts_up(free[0]) and (len(free) > 2 or not needs_inputs):
        reasons[free[0].name] = "which numbers the runs"
    return reasons


def _unfit_for_inputs(columns: Sequence[Column], results: Sequence[Column]) -> dict[str, str]:
    failed = np.isnan(np.sum([result.numbers for result in results], axis=0))
    stems = {_stem(result) for result in results} - {None}
    has_other_stems = any(_stem(column) not in stems for column in columns)
    reasons = {}
    for column in columns:
        gaps = np.isnan(column.numbers)
        if _is_empty(column):
            reasons[column.name] = "which is empty"
        elif np.ptp(column.numbers) == 0:
            reasons[column.name] = "which never varies"
        elif gaps.any() and np.array_equal(gaps, failed) and not _fails_whole(columns, failed):
            reasons[column.name] = "which looks like an output, as failed runs lack it too"
        elif has_other_stems and _stem(column) in stems:
            reasons[column.name] = "which is named like an output"
    return reasons


def _fails_whole(columns: Sequence[Column], failed: Bool[np.ndarray, " n"]) -> bool:
    """Whether failed runs lack every column, so that gaps tell nothing."""
    return all(np.isnan(column.numbers[failed]).any() for column in columns)


def _stem(column: Column) -> str | None:
    """The "y" of "y2"."""
    match = re.fullmatch(r"(\D+?) ?\d+", loosely(column.name))
    return match[1] if match and column.has_heading else None


def _is_empty(column: Column) -> bool:
    return column.texts[""] == len(column.numbers)


def _is_text(column: Column) -> bool:
    return column.words > _WORDS_PER_NUMBER * np.isfinite(column.numbers).sum()


def _is_whole(column: Column) -> bool:
    numbers = column.numbers[np.isfinite(column.numbers)]
    return len(numbers) > 0 and bool(np.all(numbers % 1 == 0))


def _counts_up(column: Column) -> bool:
    """Mostly by one, since runs may have been left out, and files joined."""
    steps = np.diff(column.numbers)
    is_rising = np.all(steps > 0) or np.mean(steps == 1) > 0.9
    return len(steps) > 1 and _is_whole(column) and bool(is_rising and np.median(steps) == 1)


def _describe_states(column: Column) -> str:
    """Warns if it sorts the rows into kinds, since they are all used alike."""
    states = column.texts + Counter(f"{v:g}" for v in column.numbers[np.isfinite(column.numbers)])
    kind = "text" if _is_text(column) else "a status"
    if len(states) > min(_MOST_STATES, len(column.numbers) - 1):
        return f"which is {kind}"
    tally = ", ".join(f"{count} × {state!r}" for state, count in states.most_common())
    if len(states) > 1:
        warn(
            f"The column {column.name!r} has {tally}, but every row with an output is used alike. "
            "Remove the rows of bad runs or of another kind, or name it with --ignore."
        )
    return f"which is {kind}: {tally}"
