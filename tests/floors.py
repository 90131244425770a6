"""Prints the oldest versions that pyproject.toml allows, as requirements for pip."""

import tomllib
from pathlib import Path

PROJECT = Path(__file__).parent.parent / "pyproject.toml"
# These extras hold the developers' tools, which users do not install.
TOOLS = ("docs", "lint", "notebooks", "test", "test-extended")


def requirements():
    project = tomllib.loads(PROJECT.read_text(encoding="utf-8"))["project"]
    extras = [own for name, own in project["optional-dependencies"].items() if name not in TOOLS]
    return project["dependencies"] + [requirement for own in extras for requirement in own]


if __name__ == "__main__":
    for requirement in requirements():
        if ">=" not in requirement:
            raise SystemExit(f"{requirement!r} needs a floor in pyproject.toml, as in name>=1.2.")
        print(requirement.replace(">=", "=="))
