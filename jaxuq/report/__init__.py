"""The page that `Result.report` writes: one HTML file for a reader who has no Python.

- `page.py`: the sections of the page, and `write_report`.
- `sentences.py`: each goal's question and answer in words.
- `drivers.py`: which inputs drive the answer.
- `markup.py`: the HTML elements, built as a tree so that no text can become markup.

`maps.py` writes the other file to hand on: a field's maps, for ParaView.
"""

from jaxuq.display import register
from jaxuq.report.page import write_report

register(report=write_report)
