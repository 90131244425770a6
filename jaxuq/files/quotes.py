"""Splits lines into cells. A quote that was typed by hand must not swallow the rows after it.

A ditto mark or an inch sign is such a quote. So a quoted cell is checked against the shape of the
table: a *stray* quote is read as plain text, and one that could be read either way is an error.

The csv module lets any quote at the start of a cell run on to the next one, wherever that is.
"""

import re
from collections import deque
from collections.abc import Collection, Iterator, Sequence
from functools import cache
from itertools import islice

from jaxuq.files.numbers import is_number, is_word

# In lines. A quote that is open for longer is mere text, so a large file is still streamed.
_LONGEST_NOTE = 500


def split_rows(
    lines: Iterator[str], delimiter: str, width: int | None
) -> Iterator[tuple[int, list[str]]]:
    """Yield the number of each row's first line and its cells, from lines without their ends.

    Until the table's `width` is known no quote is refused, since the delimiter may be wrong.
    """
    ahead: deque[str] = deque()
    number = 0
    while (line := ahead.popleft() if ahead else next(lines, None)) is not None:
        number += 1
        if '"' not in line:
            yield number, line.split(delimiter)
            continue
        if _leaves_a_quote_open(line, delimiter):
            ahead.extend(islice(lines, _LONGEST_NOTE - len(ahead)))
            line = "\n".join([line, *ahead])
        cells = _settled(line, number, delimiter, width)
        yield number, cells
        for _ in range("".join(cells).count("\n")):
            ahead.popleft()
            number += 1


def _leaves_a_quote_open(line: str, delimiter: str) -> bool:
    cells = _cell_pattern(delimiter).findall(line)
    return any(plain.lstrip("# ").startswith('"') for _, _, plain, _ in cells)


def _settled(text: str, line: int, delimiter: str, width: int | None) -> list[str]:
    """Split the first row in `text`, again and again until no quote in it is a stray."""
    strays: list[int] = []
    while True:
        cells, quoted = _split(text, delimiter, strays)
        for place in quoted:
            cell = cells[place]
            if _is_stray(cells, place, delimiter, width):
                break
            if _swallows_a_row(cells, place, delimiter, width):
                if width is None or _opens_alone(cell, delimiter):
                    break
                # It may as well be a note that quotes a run, so neither reading is safe.
                end = line + "".join(cells[: place + 1]).count("\n")
                raise ValueError(
                    f"a quote on line {line} is not closed until line {end}, and takes in what "
                    "looks like a row. Close it on its own line, or remove it"
                )
        else:
            return cells
        strays.append(place)


def _split(text: str, delimiter: str, strays: Collection[int]) -> tuple[list[str], list[int]]:
    """Split the first row in `text`. In the cells at `strays`, a quote is plain text.

    Returns the cells, and the places of those that were in quotes.
    """
    cells: list[str] = []
    quoted = []
    # A row that was commented out keeps its quotes.
    hashes = re.match('#+ *(?=")', text)
    position = hashes.end() if hashes else 0
    while True:
        place = len(cells)
        match = _cell_pattern(delimiter, place not in strays).match(text, position)
        assert match is not None
        inside, after, plain, end = match.groups()
        if inside is None:
            cells.append(plain.strip())
        else:
            cells.append(inside.replace('""', '"') + after)
            quoted.append(place)
        if end != delimiter:
            cells[0] = (hashes[0] if hashes else "") + cells[0]
            return cells, quoted
        position = match.end()


@cache
def _cell_pattern(delimiter: str, may_be_quoted: bool = True) -> re.Pattern[str]:
    """The regular expression of one cell.

    Its groups are the text in quotes, any text after them, the plain text instead, and the end.
    """
    mark = re.escape(delimiter)
    before, after = ("", "") if delimiter == " " else (" *", rf'(?: [^"\n{mark}]*)?')
    opening = f'{before}"' if may_be_quoted else "(?!)"
    return re.compile(rf'(?:{opening}((?:[^"]+|"")*+)"({after})|([^\n{mark}]*))([\n{mark}]|\Z)')


def _opens_alone(cell: str, delimiter: str) -> bool:
    """Whether its opening quote could be a ditto mark, which fills a cell by itself."""
    return re.match(rf" *[\n{re.escape(delimiter)}]", cell) is not None


def _is_stray(cells: Sequence[str], place: int, delimiter: str, width: int | None) -> bool:
    """Whether the row's shape shows that the quote which opens this cell is only text."""
    cell = cells[place]
    if "\n" not in cell:
        # The row is short by just the cells that the quotes have joined.
        if width is None or len(cells) >= width or delimiter not in cell:
            return False
        fits = len(cells) + cell.count(delimiter) == width
        return _opens_alone(cell, delimiter) or (fits and not is_number(cell))
    is_too_wide = width is not None and len(cells) > width
    closes_alone = cell.rstrip(" ").endswith(delimiter)
    is_odd = is_too_wide or closes_alone or _holds_a_number(cell, delimiter)
    return _opens_alone(cell, delimiter) and is_odd


def _swallows_a_row(cells: Sequence[str], place: int, delimiter: str, width: int | None) -> bool:
    """Whether a quoted cell of several lines holds what looks like a row of the table."""
    cell = cells[place]
    if "\n" not in cell or delimiter not in cell:
        return False
    if width not in (None, len(cells)) and _holds_a_number(cell, delimiter):
        return True
    first, *middle, last = cell.split("\n")
    least = max([place, *(k for k, other in enumerate(cells) if is_number(other))]) + 1
    # The start of the last line and the end of the first make up one row between them.
    lines = (*middle, last + first)
    return any(_looks_like_a_row(line.split(delimiter), place, least) for line in lines)


def _holds_a_number(cell: str, delimiter: str) -> bool:
    return any(map(is_number, cell.replace("\n", delimiter).split(delimiter)))


def _looks_like_a_row(cells: Sequence[str], note: int, width: int) -> bool:
    """Whether cells could be a run, leaving aside the one at the place `note`.

    They could if there are `width` of them and not all are words, or if they hold several numbers
    and no word.
    """
    others = [cell for place, cell in enumerate(cells) if place != note]
    words = sum(map(is_word, others))
    if len(cells) >= width:
        return words < len(others)
    return words == 0 and sum(map(is_number, others)) > 1
