"""Drives that refuse `fsync` or `flock`, imitated by making those calls fail as they do there."""

import errno
import os
import stat
import subprocess
import sys

import pytest
from helpers import plane
from solvers import shell

import jaxuq as uq
from jaxuq.files import locks
from jaxuq.files.atomic import replacing
from jaxuq.simulators import supervision

fcntl = pytest.importorskip("fcntl")
NO_LOCKS = """
import errno, fcntl
def refuse(*_):
    raise OSError(errno.ENOLCK, "No locks available")
fcntl.flock = refuse
"""
# Takes a folder's lock on a drive without locks, and dies holding it.
DYING_OWNER = f"""{NO_LOCKS}
import os, pathlib, runpy, sys
lock = runpy.run_path(sys.argv[1])["lock_folder"](pathlib.Path(sys.argv[2]))
os._exit(0)
"""


def refusing(code):
    def call(*_):
        raise OSError(code, os.strerror(code))

    return call


def open_study(folder):
    return uq.Study(uq.goals.Moments(), plane(), folder=folder)


@pytest.mark.parametrize("code", [errno.EINVAL, errno.EBADF, errno.EACCES])
def test_a_folder_that_cannot_be_synced_still_takes_files(tmp_path, monkeypatch, code):
    def fsync(handle):
        if stat.S_ISDIR(os.fstat(handle).st_mode):
            refusing(code)()

    monkeypatch.setattr(os, "fsync", fsync)
    with replacing(tmp_path / "model") as file:
        file.write(b"whole")
    assert (tmp_path / "model").read_bytes() == b"whole"


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_a_drive_without_locks_or_fsync_keeps_a_study_for_one_writer(tmp_path, monkeypatch, code):
    monkeypatch.setattr(fcntl, "flock", refusing(code))
    monkeypatch.setattr(os, "fsync", refusing(errno.EINVAL))
    with open_study(tmp_path) as study:
        study.tell([[1.0, 0.5]], [2.0])
        with pytest.raises(BlockingIOError, match=r"no file locks.*delete .*\.lock\.owner"):
            open_study(tmp_path)
    with open_study(tmp_path) as study:
        assert study.calls == 1


def test_the_marker_of_a_killed_study_lapses(tmp_path, monkeypatch):
    subprocess.run([sys.executable, "-c", DYING_OWNER, locks.__file__, tmp_path], check=True)
    assert (tmp_path / ".lock.owner").exists()
    monkeypatch.setattr(fcntl, "flock", refusing(errno.ENOLCK))
    locks.lock_folder(tmp_path).release()
    assert not (tmp_path / ".lock.owner").exists()


def test_a_run_takes_over_an_abandoned_marker_and_keeps_its_own_fresh(tmp_path, monkeypatch):
    monkeypatch.setattr(supervision, "_START", NO_LOCKS + supervision._START)
    marker = tmp_path / ".try-1.lock.owner"
    marker.write_text("1\nanother-host\n")
    os.utime(marker, (0, 0))
    ageing = 'touch -c -t 200001010000 "$0"; until [ "$0" -nt "$1" ]; do sleep 0.05; done; echo 1'
    assert shell(ageing, marker, sys.executable, timeout=60).run({}, tmp_path) == [1]
    assert not marker.exists()
