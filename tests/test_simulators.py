import hashlib
import json
import os
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import plane, wave, wave_moments
from solvers import PLATE, SPEND_ALL, is_alive, needs_calculix, run, run_design, shell, words_in

import jaxuq as uq
from jaxuq.cli.study_file import StudyFile


def test_a_deck_is_filled_byte_for_byte_and_the_logs_are_kept(tmp_path):
    (tmp_path / "deck").write_bytes(b"\xb5m\r\nA={{a}}\r\nB={{ b:.3e }} {keep}\r\n")
    command = shell(
        "cat in/job > out; echo 'A=0' >&2",
        templates={"in/job": tmp_path / "deck"},
        output="out",
        pattern=[r"^A=(\S+)$", r"B=(\S+)"],
    )
    assert command.run({"a": 0.1 + 0.2, "b": -1234.5}, tmp_path) == [0.1 + 0.2, -1234.0]
    assert (
        tmp_path / "try-1/out"
    ).read_bytes() == b"\xb5m\r\nA=0.30000000000000004\r\nB=-1.234e+03 {keep}\r\n"
    assert (tmp_path / "try-1/stderr.txt").read_text() == "A=0\n"


def test_arguments_reach_the_program_as_text(tmp_path):
    hostile = "$(touch x); `touch y` > z"
    command = uq.Command(["echo", hostile, "\n1.5D+02, {{a}}"])
    assert command.run({"a": -2}, tmp_path / "a b") == [150, -2]
    assert hostile in (tmp_path / "a b/try-1/stdout.txt").read_text()
    assert len(list((tmp_path / "a b/try-1").iterdir())) == 3


def test_a_time_limit_ends_the_whole_process_group(tmp_path):
    with pytest.raises(TimeoutError, match=r"0\.3 s"):
        shell("sleep 100 & echo $! > pid; wait", timeout=0.3).run({}, tmp_path)
    assert not is_alive((tmp_path / "try-1/pid").read_text().strip())


def test_retries_and_the_reasons_for_failure(tmp_path):
    flaky = "test -e ../seen && echo 7 && exit; touch ../seen; echo no licence >&2; exit 9"
    assert shell(flaky, retries=1).run({}, tmp_path / "a") == [7]
    with pytest.raises(RuntimeError, match=r"exit code 9.*no licence"):
        shell(flaky).run({}, tmp_path / "b")
    with pytest.raises(ValueError, match=r"'done' in .* is not a number"):
        shell("echo done").run({}, tmp_path / "c")


def test_a_finished_run_is_read_again_and_not_repeated(tmp_path):
    command = shell(
        "echo x >> ../count; echo $0", "{{a}}", read=lambda f: (f / "stdout.txt").read_text()
    )
    assert [command.run({"a": a}, tmp_path) for a in (1, 1, 2)] == ["1.0\n", "1.0\n", "2.0\n"]
    assert (tmp_path / "count").read_text() == "x\nx\n"


@pytest.mark.parametrize("changed", ["deck", "mesh", "script", "table", "program"])
def test_a_run_is_made_again_when_a_file_that_it_used_has_changed(tmp_path, changed):
    texts = {
        "deck": "10",
        "mesh": "10",
        "table": "10",
        "script": "own=10",
        "program": '#!/bin/sh\necho x >> "$3"; . "$1"; echo $(cat deck mesh "${2#*=}") $own 10',
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(f"{text}\n")
    (tmp_path / "program").chmod(0o755)
    log = tmp_path / "log"
    log.touch()
    arguments = [tmp_path / "program", tmp_path / "script", "--table=../../table", log]
    command = uq.Command(arguments, templates=[tmp_path / "deck"], files=[tmp_path / "mesh"])
    assert command.run({}, tmp_path / "run") == [10] * 5
    os.utime(tmp_path / changed, (0, 0))
    assert command.run({}, tmp_path / "run") == [10] * 5
    assert words_in(log) == ["x"]
    (tmp_path / changed).write_text(f"{texts[changed]}\n".replace("10", "20"))
    os.utime(tmp_path / changed, (0, 0))  # Neither its size nor its date tells.
    order = ["deck", "mesh", "table", "script", "program"]
    assert command.run({}, tmp_path / "run") == [20 if name == changed else 10 for name in order]


def test_a_run_whose_job_was_ended_is_not_taken_for_one_that_waits_for_it(tmp_path):
    launcher = "echo 1 > out; (test -e ../go || sleep 100; echo 2 > out) &"
    assert shell(launcher, output="out", background="end").run({}, tmp_path) == [1]
    (tmp_path / "go").touch()
    assert shell(launcher, output="out").run({}, tmp_path) == [2]


def test_another_way_of_reading_gives_its_own_numbers_from_the_finished_run(tmp_path):
    script = "echo x >> ../count; echo a=1 b=2; echo 3 > out"
    ways = [{"pattern": r"a=(\S+)"}, {"pattern": r"b=(\S+)"}, {"output": "out"}]
    assert [shell(script, **way).run({}, tmp_path) for way in ways] == [[1], [2], [3]]
    assert words_in(tmp_path / "count") == ["x"]


@pytest.mark.parametrize("copy", ["1", "changed by the solver", None])
def test_a_run_of_the_first_release_is_reused_until_its_file_changes(tmp_path, copy):
    mesh, folder = tmp_path / "mesh", tmp_path / "run/try-1"
    mesh.write_text("1")
    command = uq.Command(["cat", "mesh"], files=[mesh])
    order = {"arguments": command.arguments, "decks": {}, "files": command.files, "timeout": None}
    digest = hashlib.sha256(json.dumps(order).encode()).hexdigest()
    folder.mkdir(parents=True)
    if copy is not None:
        (folder / "mesh").write_text(copy)
    (folder / "stdout.txt").write_text("42")
    (folder / "outcome.json").write_text(json.dumps({"order": digest, "exit_code": 0}))
    assert command.run({}, folder.parent) == [42]
    mesh.write_text("2")
    os.utime(mesh, (0, 0))
    assert command.run({}, folder.parent) == [2]


def test_a_study_takes_the_deck_as_it_is_at_its_start(tmp_path):
    deck = tmp_path / "deck"
    deck.write_text("{{a}} {{b}} 1")
    command = shell('cat deck; echo 3 > "$0"', deck, templates=[deck])
    deck.write_text("{{b}} {{a}} {{a}}")
    result = run_design(command)
    np.testing.assert_array_equal(result.y, result.x[:, [1, 0, 0]])


def test_a_solver_finds_its_folder_in_pwd(tmp_path):
    command = uq.Command(["printenv", "PWD"], read=lambda folder: words_in(folder / "stdout.txt"))
    assert command.run({}, tmp_path / "a/../b") == [str(tmp_path / "b/try-1")]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: uq.Command("echo 1"), "must be a list"),
        (lambda: uq.Command(["no-such-solver", "{{a}}", "{{b}}"]), "not found"),
        (lambda: uq.Command(["echo", "{{a}}", "{{B}}"]), "Did you mean 'b'"),
        (lambda: uq.Command(["echo", "{{a}}"]), r"has \{\{b\}\}"),
        (lambda: uq.Command(["echo", "{{a:q}}", "{{b}}"]), "format"),
        (lambda: uq.Command(["echo"], pattern="x"), "needs a group"),
        (lambda: uq.Command(["echo"], files={"../up": __file__}), "outside"),
        (lambda: uq.Command(["echo"], decimal=";"), "decimal must be one of"),
        (lambda: uq.Command(["echo"], decimal=",", read=print), "no effect"),
        (lambda: uq.Command(["echo"], background=True), "background must be one of"),
        (lambda: uq.Simulator(wave, timeout=0), "timeout"),
    ],
)
def test_a_bad_simulator_is_refused_before_any_run(make, cause):
    with pytest.raises((ValueError, TypeError, FileNotFoundError), match=cause):
        run(make())


def test_the_loop_proposes_while_a_slow_run_is_still_under_way():
    release, calls = threading.Event(), []

    def simulator(x):
        calls.append(x)
        if len(calls) == 1:
            assert release.wait(300)
        elif len(calls) == 12:
            release.set()
        return wave(x)

    with ThreadPoolExecutor(2) as executor:
        result = run(simulator, executor=executor, workers=2)
    assert (len(result.x), result.failures) == (12, ())
    assert any((x == calls[0]).all() for x in result.x[-2:])


def test_functions_run_in_spawned_processes_that_may_hang_or_die():
    def simulator(x):
        if x[1] > 1.6:
            time.sleep(100)
        if x[1] < -0.6:
            os._exit(1)
        return [x[0], os.getpid(), "helpers" in sys.modules]

    with uq.Study(SPEND_ALL, plane()) as study:
        b = study.ask(8).x[:, 1]
    assert b.max() > 1.6 > -0.6 > b.min()
    with pytest.warns(uq.JaxuqWarning):
        result = run(uq.Simulator(simulator, timeout=1), budget=8, workers=2, fit_method="single")
    assert {f.reason for f in result.failures} == {
        "TimeoutError: it was ended after 1 s",
        "RuntimeError: its process died",
    }
    assert not result.y[:, 2].any()
    assert not any(is_alive(int(pid)) for pid in result.y[:, 1])


def test_ctrl_c_ends_the_solvers_and_records_no_failure(tmp_path, monkeypatch):
    script = "case $PWD in *000[12]/*) echo $0;; *) echo $$ >> ../../pids; sleep 100;; esac"
    pids, collect = tmp_path / "runs/pids", uq.simulators.workers.Workers.collect

    def interrupted(workers, block):
        while block and workers._finished.empty():
            if pids.exists() and len(pids.read_text().split()) == 2:
                raise KeyboardInterrupt
            time.sleep(0.01)
        return collect(workers, block)

    monkeypatch.setattr(uq.simulators.workers.Workers, "collect", interrupted)
    result = run(shell(script, "{{a}}", "{{b}}"), workers=2, folder=tmp_path)
    assert (result.reason, result.calls, result.failures) == ("interrupted", 2, ())
    assert not any(map(is_alive, pids.read_text().split()))


@pytest.mark.exhaustive
def test_a_fifth_of_the_runs_crashing_or_hanging_leaves_the_answer_within_its_interval(tmp_path):
    script = """
import math, random, sys, time
a, b = map(float, sys.argv[1:])
fate = random.Random(a).random()
assert fate > 0.1
time.sleep(100 * (fate < 0.2))
print(math.sin(2 * a) + a * b + 0.3 * b * b)
"""
    command = uq.Command([sys.executable, "-c", script, "{{a}}", "{{b}}"], timeout=3)
    with pytest.warns(uq.JaxuqWarning, match="runs failed"):
        result = run(command, uq.goals.Moments(), 50, workers=4, folder=tmp_path)
    for found, truth in zip((result.mean, result.variance), wave_moments(), strict=True):
        assert found.low <= truth <= found.high < 1.02 * truth


@needs_calculix
@pytest.mark.extended
def test_calculix_frequencies_follow_the_law_of_a_plate(tmp_path):
    file = StudyFile.read(PLATE)
    result = uq.run(
        SPEND_ALL,
        file.simulators()[1],
        file.inputs,
        budget=12,
        workers=2,
        folder=tmp_path,
        progress=False,
        fit_method="single",
    )
    # A cantilever plate twice as long as wide has ωL²√(ρt / D) = 3.44.
    modulus, density, thickness = np.asarray(file.inputs.design(4096, method="sobol")).T
    truth = 3.44 / (2 * np.pi * 0.36) * thickness * np.sqrt(modulus / (12 * 0.91 * density))
    assert result.mean.value[0] == pytest.approx(truth.mean(), rel=0.015)
    assert result.variance.value[0] == pytest.approx(truth.var(), rel=0.06)
