"""Execute notebooks, two at a time. With `--write`, keep the new outputs in the files."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def execute(path: Path, write: bool) -> str:
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=900, record_timing=False).execute()
    if write:
        outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
        if warned := [output.text for output in outputs if output.get("name") == "stderr"]:
            raise RuntimeError(f"{path.name} is not kept, since it warned:\n{''.join(warned)}")
        nbformat.write(notebook, path)
    return f"{path.name} ran"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="+", type=Path)
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    with ProcessPoolExecutor(2) as pool:
        for report in pool.map(partial(execute, write=options.write), options.paths):
            print(report, flush=True)
