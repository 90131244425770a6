"""What is kept on disk: model files, a study's journal, and users' tables of runs.

Our own formats are described in docs/formats.md:

- `models.py`, `stored_names.py`: `uq.save` and `uq.load`, and the names that files use.
- `journal.py`, `arrays.py`: the record from which a study is reopened, and its fields.
- `atomic.py`, `locks.py`: writing that survives a crash, and one writer at a time.

A user's table is read in stages, by `Table` in `tables.py`:

- `rows.py`: the possible readings of a file, with `quotes.py` for text and `workbooks.py` for
  Excel.
- `headers.py`: which reading is right, and where the header stands.
- `body.py`: which lines are runs.
- `numbers.py`: what a cell's text means.

`fields.py` reads the field that a solver wrote, and `meshes.py` where its cells lie.
"""
