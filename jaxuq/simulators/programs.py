"""Finds a program as the system's own shell would.

A run has its own working folder, and no shell starts it, so the search is ours to make. Most of it
concerns Windows, with its extensions and batch files.
"""

import os
import re
import shutil
from collections.abc import Collection, Sequence

# Windows finds programs by their extensions, and in any case.
_IS_WINDOWS = os.name == "nt"
# What Windows tries when PATHEXT is not set.
_EXTENSIONS = ".COM;.EXE;.BAT;.CMD"
# Windows hands a batch file's arguments to cmd.exe, which acts on these however they are quoted.
_SPECIAL_TO_CMD = re.compile(r'[&|<>^%!"\r\n]')


def find_program(program: str) -> str | None:
    """The absolute path of a program, or None if it is not found."""
    for name in _spellings(program):
        if path := shutil.which(name):
            return os.path.abspath(path)
    return None


def find_among(program: str, files: Collection[str]) -> str | None:
    """Which of the files in a run's folder is the program, if any is."""
    by_name = {_comparable(name): name for name in files}
    for name in _spellings(program):
        if _comparable(name) in by_name:
            return by_name[_comparable(name)]
    return None


def require_plain_text(arguments: Sequence[str]) -> None:
    """Refuse the arguments of a Windows batch file that `cmd.exe` would act on."""
    if _IS_WINDOWS and arguments[0].lower().endswith((".bat", ".cmd")):
        for argument in arguments:
            if special := _SPECIAL_TO_CMD.search(argument):
                raise ValueError(
                    f"{argument!r} has {special[0]!r}, which Windows would not pass to a batch "
                    "file as text. Put it in a template instead."
                )


def _spellings(program: str) -> list[str]:
    """The file names that a program may have: on Windows, one for each extension.

    Before Python 3.12, `shutil.which` adds no extension to a path with a folder in it.
    """
    if not _IS_WINDOWS:
        return [program]
    extensions = [
        suffix for suffix in os.environ.get("PATHEXT", _EXTENSIONS).lower().split(";") if suffix
    ]
    if program.lower().endswith(tuple(extensions)):
        return [program]
    return [program + extension for extension in extensions]


def _comparable(name: str) -> str:
    name = os.path.normpath(name)
    return name.lower() if _IS_WINDOWS else name
