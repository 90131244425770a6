"""The command line's cache of compiled programs, against JAX's own reading and writing of it."""

import json
import os
import sys
from pathlib import Path

import jax
import pytest
from filelock import FileLock
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from jaxuq.cli import cache, main, studies
from jaxuq.cli.reply import Reply

SETTINGS = ["jax_compilation_cache_dir", "jax_compilation_cache_max_size"]
SETTINGS += ["jax_persistent_cache_min_compile_time_secs"]


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Starts a command that compiles one small program, and gives its warnings."""
    before = {name: getattr(jax.config, name) for name in SETTINGS}
    monkeypatch.setattr(cache, "user_cache_path", lambda *_, **__: tmp_path)
    monkeypatch.delenv("JAXUQ_NO_CACHE", raising=False)
    monkeypatch.setattr(sys, "argv", ["jaxuq", "demo", "--json"])

    def start(factor=2.0):
        def demo(arguments):
            return Reply("", {"value": float(jax.jit(lambda x: factor * x)(3.0))})

        monkeypatch.setattr(studies, "demo", demo)
        jax.config.update("jax_compilation_cache_dir", None)
        reset_cache()
        assert main.main() == 0
        reply = json.loads(capsys.readouterr().out)
        assert reply["value"] == 3 * factor
        return reply["warnings"]

    yield start
    for name, value in before.items():
        jax.config.update(name, value)
    reset_cache()


@pytest.mark.parametrize("kept", [0, 100])
def test_an_entry_that_was_cut_short_is_replaced(command, tmp_path, kept):
    command()
    (entry,) = tmp_path.glob("*-cache")
    os.truncate(entry, kept)
    assert command() == command() == []
    assert entry.stat().st_size > kept


def test_a_command_that_hangs_or_was_killed_holds_up_no_other(command, tmp_path):
    (tmp_path / "jit_killed-0-cache").touch()
    with FileLock(tmp_path / ".lockfile"):
        assert command() == []
    assert len(list(tmp_path.glob("*-cache"))) == 2


def test_a_command_that_compiles_nothing_does_not_scan_the_folder(command, monkeypatch):
    scans, iterdir = [], Path.iterdir
    monkeypatch.setattr(Path, "iterdir", lambda path: scans.append(path) or iterdir(path))
    os.utime(cache.user_cache_path(), (0, 0))
    command()
    command()
    assert len(scans) == 1


def test_the_entries_used_longest_ago_go_when_it_is_full(command, tmp_path):
    for used, name in enumerate(["old", "later", "latest"], start=1):
        (path := tmp_path / f"jit_{name}-0-cache").touch()
        os.truncate(path, 200_000_000)  # Sparse, so it takes no room.
        os.utime(path, (used, 0))
    os.utime(tmp_path, (0, 0))
    assert command() == []
    kept = {path.name.partition("-")[0] for path in tmp_path.glob("*-cache")}
    assert (len(kept), {"jit_later", "jit_latest"} <= kept, "jit_old" in kept) == (3, True, False)
