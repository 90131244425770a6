"""Nothing that a run starts outlives it, and nothing is ended before its time."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from helpers import plane
from solvers import SPEND_ALL, is_alive, run_design, shell, wait_until, words_in

import jaxuq as uq
from jaxuq.simulators import programs, supervision, workers
from jaxuq.simulators.process_pool import ProcessPool
from jaxuq.simulators.process_tree import ProcessTree

LICENSED = "trap 'sleep 0.2; echo returned > licence; exit' TERM; echo $$ > pid; sleep 100 & wait"
# On macOS, psutil reads an empty environment for the system's programs, and fails on some others.
MACOS = """
import psutil
def environ(process):
    if process.pid % 2:
        raise SystemError("returned a result with an exception set")
    return {}
def name(process):
    raise OSError(0, "Undefined error")
psutil.Process.environ = environ
psutil.Process.name = name
"""


def imitate_macos(monkeypatch):
    """Only psutil's answers are imitated: this does not run on macOS."""
    for method in ("environ", "name"):  # So that they are put back.
        monkeypatch.setattr(psutil.Process, method, getattr(psutil.Process, method))
    exec(MACOS, {})


def script(path, text):
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return path


@pytest.mark.parametrize(
    "start",
    [
        "setsid sleep 100 & echo $! > pid; wait",
        "(setsid sleep 100 & echo $! > pid); sleep 100",
        "(env -i sleep 100 & echo $! > pid); sleep 100",
        "env -i setsid sleep 100 & echo $! > pid; wait",
    ],
)
def test_a_time_limit_reaches_children_that_left_their_group_or_parent(tmp_path, start):
    with pytest.raises(TimeoutError):
        shell(start, timeout=0.5).run({}, tmp_path)
    assert not is_alive(*words_in(tmp_path / "try-1/pid"))


def test_a_solver_can_return_its_licence_before_the_retry_starts(tmp_path):
    command = shell(f"cat ../try-1/licence && echo 7 && exit; {LICENSED}", timeout=1, retries=1)
    assert command.run({}, tmp_path) == [7]


def test_a_solver_that_ignores_the_request_is_killed_and_strangers_are_not(tmp_path):
    tree = ProcessTree(str(tmp_path))
    deaf = ["sh", "-c", "trap '' TERM; echo ready; exec sleep 100"]
    environment = os.environ | tree.environment
    with (
        subprocess.Popen(deaf, env=environment, stdout=subprocess.PIPE) as solver,
        subprocess.Popen(["cat"], stdin=subprocess.PIPE) as stranger,
    ):
        solver.stdout.readline()
        tree.end(grace=0.1)
        assert (solver.poll(), stranger.poll()) == (-9, None)


@pytest.mark.parametrize("detach", ["", "setsid"])
def test_a_job_that_its_launcher_left_in_the_background_is_waited_for(tmp_path, detach):
    launcher = f"{detach} sh -c 'echo 1 > out; sleep 0.5; echo 2 > out' &"
    assert shell(launcher, output="out").run({}, tmp_path) == [2]


def test_a_helper_that_never_ends_is_named_and_can_be_ended(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(supervision, "_QUIET_SECONDS", 0.05)
    launcher = "setsid sleep 100 & echo $!"
    with pytest.raises(TimeoutError, match=r'left sleep running.*background="end"'):
        shell(launcher, timeout=1).run({}, tmp_path / "a")
    assert caplog.text.count('background="end"') == 1
    assert not is_alive(*shell(launcher, background="end").run({}, tmp_path / "b"))


def test_a_missing_result_says_that_a_launcher_must_wait(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"ended without writing .*out.*sbatch --wait"):
        shell("true", output="out").run({}, tmp_path)


@pytest.mark.parametrize("system", ["linux", "macos"])
def test_a_solver_does_not_outlive_a_killed_supervisor(tmp_path, monkeypatch, system):
    if system == "macos":
        imitate_macos(monkeypatch)
    pid = tmp_path / "try-1/pid"
    with ThreadPoolExecutor(1) as thread:
        future = thread.submit(shell(LICENSED).run, {}, tmp_path)
        wait_until(lambda: words_in(pid))
        psutil.Process(int(*words_in(pid))).parent().kill()
        with pytest.raises(InterruptedError, match="supervisor was killed"):
            future.result()
    assert words_in(tmp_path / "try-1/licence") == ["returned"]


def test_ctrl_c_ends_a_solver_that_the_main_thread_waits_for(tmp_path):
    def interrupt():
        wait_until(lambda: words_in(tmp_path / "try-1/pid"))
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    with ThreadPoolExecutor(1) as thread:
        thread.submit(interrupt)
        with pytest.raises(KeyboardInterrupt):
            shell(LICENSED).run({}, tmp_path)
    assert words_in(tmp_path / "try-1/licence") == ["returned"]
    assert shell("echo 1").run({}, tmp_path) == [1]


def test_a_new_try_first_ends_what_a_killed_study_and_supervisor_left(tmp_path):
    (tmp_path / "try-1").mkdir()
    environment = os.environ | ProcessTree(str(tmp_path / "try-1")).environment
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE, env=environment) as old:
        shell("echo 1").run({}, tmp_path)
        assert old.poll() == -15


@pytest.mark.parametrize("count", [1, 2])
def test_a_second_ctrl_c_kills_the_solvers_that_ignore_the_first(tmp_path, count):
    deaf = "trap 'echo $$ >> asked' TERM; echo $$ >> pids; while :; do sleep 1; done"
    simulator = shell(f"cd {tmp_path}; {deaf}", "{{a}}", "{{b}}")

    def interrupt():
        for name in ("pids", "asked"):
            wait_until(lambda name=name: len(words_in(tmp_path / name)) >= count)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    with ThreadPoolExecutor(1) as thread:
        thread.submit(interrupt)
        with pytest.raises(KeyboardInterrupt):
            run_design(simulator, workers=count, folder=tmp_path / "study")
        assert not any(map(is_alive, words_in(tmp_path / "pids")))
    with uq.Study(SPEND_ALL, plane(), folder=tmp_path / "study") as study:
        assert study.calls == 0


@pytest.mark.extended
def test_ctrl_c_during_the_ending_of_commands_does_not_spare_the_functions(tmp_path, monkeypatch):
    interrupts = [KeyboardInterrupt(), KeyboardInterrupt()]

    def cancel_runs(*_):
        if interrupts:
            raise interrupts.pop()

    monkeypatch.setattr(workers, "cancel_runs", cancel_runs)
    arguments = ["sh", "-c", LICENSED]
    simulator = uq.Simulator(lambda x: subprocess.run(arguments, cwd=tmp_path))
    pool = workers.Workers([simulator], plane(), 2, None, print)
    pool.start(np.zeros(2), 0, 1)
    wait_until(lambda: words_in(tmp_path / "pid"))
    with pytest.raises(KeyboardInterrupt):
        pool.close()
    assert not is_alive(*words_in(tmp_path / "pid"))


def test_a_job_is_waited_for_where_environments_are_hidden(tmp_path, monkeypatch):
    monkeypatch.setattr(supervision, "_START", MACOS + supervision._START)
    launcher = "sh -c 'echo 1 > out; sleep 0.3; echo 2 > out' &"
    assert shell(launcher, output="out").run({}, tmp_path) == [2]


@pytest.mark.parametrize("system", ["linux", "macos"])
def test_a_solver_that_a_function_started_is_ended_in_the_same_way(tmp_path, monkeypatch, system):
    if system == "macos":
        imitate_macos(monkeypatch)
    arguments = ["sh", "-c", LICENSED]

    def simulator(x):
        subprocess.run(arguments, cwd=tmp_path, start_new_session=True)

    pool = ProcessPool()
    with pytest.raises(TimeoutError):
        pool.call(simulator, np.zeros(1), timeout=1)
    pool.close()
    assert words_in(tmp_path / "licence") == ["returned"]


def test_the_supervisor_starts_without_jax():
    probe = supervision._START.replace("main()", "print('numpy' in sys.modules)")
    command = [sys.executable, "-P", "-c", probe, supervision._PACKAGE]
    assert subprocess.run(command, capture_output=True, text=True).stdout == "False\n"


def test_a_script_among_the_templates_is_run_filled_in(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script(tmp_path / "job.sh", "echo {{a}}")
    assert uq.Command(["./job.sh"], templates=["job.sh"]).run({"a": 2}, tmp_path) == [2]


def test_batch_files_are_found_by_the_rules_of_windows(tmp_path, monkeypatch):
    """Only those rules are tested: this does not run on Windows."""
    monkeypatch.setattr(programs, "_IS_WINDOWS", True)
    monkeypatch.setenv("PATHEXT", ".EXE;.BAT")
    monkeypatch.setenv("PATH", str(tmp_path))
    script(tmp_path / "abaqus", "")
    batch = script(tmp_path / "abaqus.bat", "")
    for name in ("abaqus", "abaqus.bat", tmp_path / "abaqus"):
        assert uq.Command([name]).arguments == (str(batch),)
    assert uq.Command(["./Job"], files={"job.BAT": batch}).check([]) == set()
    assert uq.Command(["abaqus", "job={{a}}"]).check(["a"]) == {"a"}
    with pytest.raises(ValueError, match="'&', which Windows would not pass"):
        uq.Command(["abaqus", "job=R&D"]).check([])
