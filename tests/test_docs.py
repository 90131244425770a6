import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot as plt

import jaxuq as uq
from jaxuq.cli.study_file import StudyFile
from jaxuq.files import models

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(language, pages=PAGES):
    texts = (page.read_text(encoding="utf-8") for page in pages)
    return [code for text in texts for code in re.findall(rf"```{language}\n(.*?)```", text, re.S)]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return ["", *(re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings)]


@pytest.mark.extended
@pytest.mark.parametrize("page", [p for p in PAGES if blocks("python", [p])], ids=lambda p: p.name)
def test_the_code_on_a_page_runs(page):
    plt.switch_backend("agg")
    names = {"__name__": __name__}
    exec("\n".join(blocks("python", [page])), names)
    plt.close("all")
    assert names["uq"] is uq


def test_the_shell_commands_run_with_make_in_rehearsal(tmp_path):
    for code in blocks("sh"):
        script = 'make() { command make --dry-run "$@"; }\n' + code
        environment = {"HOME": str(tmp_path), "PATH": "/usr/bin:/bin"}
        done = subprocess.run(["sh", "-ec", script], cwd=ROOT, env=environment, capture_output=True)
        assert done.returncode == 0, done.stderr


def test_the_study_file_and_the_manifest_are_valid(tmp_path):
    (study,), (manifest,) = blocks("toml"), blocks("json")
    (tmp_path / "study.toml").write_text(study, encoding="utf-8")
    assert StudyFile.read(tmp_path / "study.toml").goal == uq.goals.FailureProbability(rtol=0.05)
    assert json.loads(manifest)["version"] == models.VERSION


def test_the_files_that_the_architecture_names_exist():
    text = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    paths = set(re.findall(r"`([\w/]+(?:\.py|/))`", text)) - {"__init__.py"}
    assert len(paths) > 50
    assert [p for p in paths if not (ROOT / p).exists() and not (ROOT / "jaxuq" / p).exists()] == []


def write_tables(root, *flags):
    command = [sys.executable, root / "benchmarks" / "manual.py", *flags]
    return subprocess.run(command, capture_output=True, text=True)


def test_the_tables_are_those_of_the_stored_results():
    done = write_tables(ROOT, "--check")
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("name", ["accuracy.md", "papers.md", "performance.md"])
def test_a_page_of_figures_has_no_table_that_is_written_by_hand(name):
    text = (ROOT / "docs" / name).read_text(encoding="utf-8")
    before_tables = re.findall(r"^(.*)\n\n\|", text, re.M)
    assert len(before_tables) == text.count("\n|---")
    assert [line for line in before_tables if not line.startswith("<!-- results:")] == []


@pytest.fixture
def clone(tmp_path):
    for folder in ("benchmarks", "docs"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    shutil.copy(ROOT / "README.md", tmp_path)
    return tmp_path


def test_a_figure_changed_by_hand_is_found_and_put_back(clone):
    page = clone / "docs" / "papers.md"
    text = page.read_text(encoding="utf-8")
    page.write_text(text.replace("| 136 |", "| 137 |", 1), encoding="utf-8")
    refused = write_tables(clone, "--check")
    assert refused.returncode == 1
    assert "papers.md" in refused.stderr
    assert write_tables(clone).returncode == 0
    assert page.read_text(encoding="utf-8") == text


@pytest.mark.parametrize(
    ("mark", "cause"), [("chen", "chen stands 2 times"), ("nothing", "No result is stored")]
)
def test_each_table_stands_once_and_has_its_result(clone, mark, cause):
    (clone / "docs" / "more.md").write_text(f"<!-- results: {mark} -->\n\n", encoding="utf-8")
    assert cause in write_tables(clone, "--check").stderr


def test_no_block_is_in_a_language_that_goes_untested():
    fences = re.findall(
        r"^```(\w*)\n.*?^```", "".join(p.read_text("utf-8") for p in PAGES), re.S | re.M
    )
    assert set(fences) == {"python", "sh", "toml", "json"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w/.-]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), anchor
