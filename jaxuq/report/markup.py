"""HTML as a tree, so that no text can become markup.

Names and reasons come from users and their simulators. They enter only as the text of an element,
which ElementTree escapes. Styles and pictures are embedded, so the page is one file.
"""

import base64
from collections.abc import Iterable, Sequence
from importlib.resources import files
from typing import Any
from xml.etree.ElementTree import Element, tostring

from jaxuq.display import Sheet, as_text, printable

# The browser then refuses any script, and anything from outside the file.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
# A table of more rows scrolls on a screen.
_LONG_TABLE = 20
# A cell of more characters may wrap.
_LONG_CELL = 48
# In seconds: how often a browser reloads the page of a study that is under way.
_RELOAD = 30


def node(tag: str, *children: Element | str, style: str = "") -> Element:
    """Make an element with the CSS classes `style`. Its text comes before its child elements."""
    element = Element(tag, {"class": style} if style else {})
    element.text = "".join(printable(child) for child in children if isinstance(child, str))
    element.extend(child for child in children if not isinstance(child, str))
    return element


def note(text: str) -> Element:
    return node("p", text, style="note")


def bullets(texts: Iterable[str]) -> Element:
    return node("ul", *(node("li", text) for text in texts))


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> Element:
    head = [node("thead", node("tr", *(node("th", name) for name in header)))] * bool(header)
    body = node("tbody", *(node("tr", *map(_cell, row)) for row in rows))
    style = "table long" if len(rows) > _LONG_TABLE else "table"
    return node("div", node("table", *head, body), style=style)


def from_sheet(sheet: Sheet) -> list[Element]:
    title = [node("p", sheet.title)] * bool(sheet.title)
    return [*title, table(sheet.header, sheet.rows), *map(note, sheet.notes)]


def bar(share: float) -> Element:
    """A horizontal bar that is filled to the fraction `share`."""
    filled = Element("span", {"style": f"width: {100 * share:.1f}%"})
    return node("span", filled, style="bar")


def figure(png: bytes, caption: str) -> Element:
    source = "data:image/png;base64," + base64.b64encode(png).decode()
    image = Element("img", {"src": source, "alt": printable(caption)})
    return node("figure", image, node("figcaption", caption))


def document(title: str, content: Iterable[Element], reloads: bool) -> bytes:
    """The whole page in UTF-8. One that `reloads` is for a study that is under way."""
    style = Element("style")
    style.text = files(__package__).joinpath("style.css").read_text(encoding="utf-8")
    metadata = [
        {"charset": "utf-8"},
        {"http-equiv": "Content-Security-Policy", "content": _POLICY},
        {"name": "viewport", "content": "width=device-width, initial-scale=1"},
        *[{"http-equiv": "refresh", "content": str(_RELOAD)}] * reloads,
    ]
    no_icon = Element("link", {"rel": "icon", "href": "data:,"})
    head = [*(Element("meta", each) for each in metadata), node("title", title), no_icon, style]
    page = node("html", node("head", *head), node("body", node("main", *content)))
    page.set("lang", "en")
    return f"<!DOCTYPE html>\n{tostring(page, 'unicode', method='html')}\n".encode()


def _cell(value: Any) -> Element:
    if isinstance(value, Element):
        return node("td", value)
    text = as_text(value)
    return node("td", text, style="prose" * (len(text) > _LONG_CELL))
