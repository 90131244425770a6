"""What the site needs beyond MkDocs' own: the README, the notebooks, formulas and docstrings."""

import html
import re
from pathlib import Path
from typing import Any

import griffe
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parent.parent
# The files outside this folder that pages link to.
_EXAMPLES = ("examples/bracket/study.toml", "examples/embedding.py", "examples/plate/study.toml")
# As the arithmatex extension leaves a formula.
_FORMULA = re.compile(r'(?<=class="arithmatex">)\\([(\[])(.*?)\\[)\]](?=</)', re.S)
# An entry of a docstring that describes several arguments at once.
_SHARED_ENTRY = re.compile(r"^( {4})(\w+(?:, \w+)+):", re.M)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    readme = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for name in _EXAMPLES:
        files.append(File.generated(config, name, abs_src_path=str(ROOT / name)))
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        names = {"unique_key": path.stem, "output_files_dir": "pictures"}
        text, resources = MarkdownExporter().from_filename(str(path), names)
        text = text.replace("](../docs/", "](../")
        files.append(File.generated(config, f"notebooks/{path.stem}.md", content=text))
        for name, picture in resources.get("outputs", {}).items():
            files.append(File.generated(config, f"notebooks/{name}", content=picture))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """The pages link to the files themselves, so that they read well in a clone too."""
    markdown = markdown.replace("](../examples/", "](examples/")
    return re.sub(r"\]\((?:\.\./)?(notebooks/[\w-]+)\.ipynb\)", r"](\1.md)", markdown)


def on_page_content(content: str, **_: Any) -> str:
    """MathML needs no script, so the site loads nothing from outside."""

    def as_mathml(match: re.Match[str]) -> str:
        return convert(html.unescape(match[2]), display="block" if match[1] == "[" else "inline")

    return _FORMULA.sub(as_mathml, content)


class PublicDocstrings(griffe.Extension):
    """Hides what is marked as internal, and lets one entry describe several arguments."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is None:
            return
        text = obj.docstring.value
        if text.startswith("Internal"):
            obj.docstring = None
            return
        # Only under the plural are the lines taken for code.
        text = re.sub(r"^Example:$", "Examples:", text, flags=re.M)
        # What stands before a first colon would be taken for the type.
        text = re.sub(r"^(Returns:\n +)", r"\1: ", text, flags=re.M)
        # Joined by a space that does not break, the names pass for one.
        obj.docstring.value = _SHARED_ENTRY.sub(
            lambda match: f"{match[1]}{match[2].replace(' ', chr(0xA0))}:", text
        )
