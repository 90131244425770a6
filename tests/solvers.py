"""What the tests of commands, workers and clusters share."""

import shutil
import time
from pathlib import Path

import psutil
import pytest
from helpers import plane

import jaxuq as uq

SPEND_ALL = uq.goals.Moments(rtol=0)
PLATE = Path(__file__).parent.parent / "examples" / "plate" / "study.toml"
# Only a test that would otherwise hang waits this long.
PATIENCE_SECONDS = 120
needs_calculix = pytest.mark.skipif(
    not shutil.which("ccx"), reason="CalculiX (ccx) is not installed"
)


def run(simulator, goal=SPEND_ALL, budget=12, inputs=None, **options):
    inputs = plane() if inputs is None else inputs
    return uq.run(goal, simulator, inputs, budget=budget, progress=False, **options)


def run_design(simulator, budget=4, **options):
    """Only a first design, so that one cheap model is fitted, at the end."""
    return run(simulator, budget=budget, first_design=budget, fit_method="single", **options)


def shell(script, *arguments, **options):
    return uq.Command(["sh", "-c", script, *arguments], **options)


def is_alive(pid):
    try:
        return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline, "What was waited for never happened."
        time.sleep(0.02)


def words_in(path):
    return path.read_text().split() if path.exists() else []
