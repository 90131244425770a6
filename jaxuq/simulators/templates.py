"""Decks and arguments with placeholders in them.

Outside its placeholders a deck keeps its bytes, line endings included, since solvers are strict
about both. `formats.py` says how each value is written.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from jaxuq.checks import require_choice
from jaxuq.files.rows import encodings_of
from jaxuq.simulators.formats import Placeholder

# `{{name}}` or `{{name:spec}}`, with any spaces around either.
_PLACEHOLDER = re.compile(r"\{\{\s*([^{}:]+?)\s*(?::([^{}]*?)\s*)?\}\}")


@dataclass(frozen=True)
class Template:
    """A text with placeholders, and the `encoding` that gives its bytes back.

    `longest` is the most characters of a number that the solver reads, if that is known.
    """

    text: str
    encoding: str = "utf-8"
    longest: int | None = None

    @classmethod
    def read(cls, path: Path, longest: int | None) -> "Template":
        data = path.read_bytes()
        encoding = encodings_of(data)[0]
        encoding = encoding if encoding.startswith(("utf-16", "utf-32")) else "utf-8"
        return cls(data.decode(encoding, "surrogateescape"), encoding, longest)

    def placeholders(self) -> list[Placeholder]:
        return [self._placeholder(match) for match in _PLACEHOLDER.finditer(self.text)]

    def filled(self, values: Mapping[str, float | str]) -> str:
        def number(match: re.Match[str]) -> str:
            require_choice(match[1], values, "A placeholder's name")
            return self._placeholder(match).text(values[match[1]])

        return _PLACEHOLDER.sub(number, self.text)

    def encoded(self, values: Mapping[str, float | str]) -> bytes:
        return self.filled(values).encode(self.encoding, "surrogateescape")

    def _placeholder(self, match: re.Match[str]) -> Placeholder:
        return Placeholder(match[1], match[2] or "", self.longest)
