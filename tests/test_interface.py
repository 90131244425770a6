"""Programs written against a release keep working, so `data/interface.txt` may only grow."""

import ast
import inspect
import re
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import interface
import pytest

import jaxuq as uq

ROOT = Path(__file__).parent.parent
PINNED = Path(__file__).parent / "data" / "interface.txt"


def test_names_and_signatures_are_the_pinned_ones():
    """A signature that gains arguments gets a new line, after the one that it extends."""
    lines = PINNED.read_text(encoding="utf-8").splitlines()
    extended = {old for old, new in pairwise(lines) if new.startswith(old.removesuffix(")") + ", ")}
    assert interface.interface() == [line for line in lines if line not in extended]


def test_everything_public_has_a_docstring_of_its_own():
    def lacks_one(thing):
        text = thing.__doc__ or ""
        return not text or (inspect.isclass(thing) and text.startswith(f"{thing.__name__}("))

    assert [name for name, _, thing in interface.entries() if lacks_one(thing)] == []


def test_the_reference_page_lists_every_module_and_result():
    listed = re.findall(r"^::: (\S+)", (ROOT / "docs" / "api.md").read_text("utf-8"), re.M)
    results = [f"{kind.__module__}.{kind.__name__}" for kind in interface.returned()]
    assert listed == [*(f"jaxuq{suffix}" for suffix in interface.MODULES), *results]


def test_no_extra_is_imported_until_it_is_used():
    code = "import sys, jaxuq.cli.main; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    extras = {"distributed", "matplotlib", "openpyxl", "openseespy", "pandas", "skfem", "sklearn"}
    extras |= {"arviz", "meshio"}
    assert (extras | {"jaxuq"}) & set(loaded.split()) == {"jaxuq"}


@pytest.mark.parametrize(
    ("module", "extra", "use"),
    [
        ("matplotlib", "plot", lambda: uq.SobolIndices(("a",), 1, 1, True).plot()),
        ("sklearn", "sklearn", lambda: __import__("jaxuq.scikit_learn")),
        ("skfem", "fem", uq.problems.ten_storey_frame),
        ("openseespy.opensees", "opensees", uq.problems.spatial_frame),
        (
            "pandas",
            "tables",
            lambda: uq.Study(uq.goals.Moments(), uq.problems.ishigami().inputs).history.to_frame(),
        ),
    ],
)
def test_a_missing_extra_says_what_to_install(module, extra, use, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    for ours in ("jaxuq.plot", "jaxuq.scikit_learn"):
        monkeypatch.delitem(sys.modules, ours, raising=False)
    with pytest.raises(ImportError, match=rf"pip install 'jaxuq\[{extra}\]'"):
        use()


def test_no_goal_reaches_beneath_the_model():
    """import-linter sees imports, but not attributes."""
    for path in Path(uq.goals.__file__).parent.glob("*.py"):
        used = {
            n.attr for n in ast.walk(ast.parse(path.read_bytes())) if isinstance(n, ast.Attribute)
        }
        assert not used & {"mixture", "posterior", "best_member"}, path.name
