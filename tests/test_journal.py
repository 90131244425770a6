import codecs
import contextlib
import errno
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import plane, wave

import jaxuq as uq
from jaxuq.files.journal import Journal

SPEND_ALL = uq.goals.Moments(rtol=0)


def run(folder, simulator=wave, budget=12, **options):
    return uq.run(
        SPEND_ALL, simulator, plane(), budget=budget, folder=folder, progress=False, **options
    )


def recording(calls, stop_at=None):
    def simulator(x):
        if len(calls) == stop_at:
            raise KeyboardInterrupt
        return calls.append(x) or wave(x)

    return simulator


def test_running_again_resumes_and_repeats_nothing(tmp_path):
    calls = []
    assert run(tmp_path, recording(calls, stop_at=5)).reason == "interrupted"
    result = run(tmp_path, recording(calls))
    np.testing.assert_array_equal(result.x, calls)
    np.testing.assert_array_equal(result.x[:8], run(None, budget=8).x)
    assert run(tmp_path, recording(calls)).mean.value == pytest.approx(result.mean.value, rel=1e-2)
    assert len(calls) == 12


def test_ask_and_tell_keep_pending_failed_and_cancelled_points(tmp_path):
    with uq.Study(SPEND_ALL, plane(), folder=tmp_path) as study:
        x = study.ask(4).x
        study.tell(x[:2], [1.0, np.inf], reasons=["", "it blew\nup"])
        study.cancel(x[2:3])
    with uq.Study(SPEND_ALL, plane(), folder=tmp_path) as study:
        assert (study.calls, study.failures[0].reason) == (2, "it blew\nup")
        np.testing.assert_array_equal(study.pending.x, x[3:])
    with pytest.raises(ValueError, match="closed"):
        study.ask()


def set_aside(folder):
    return (folder / "journal.torn").read_bytes().splitlines()


def test_a_half_written_last_record_loses_nothing_else(tmp_path):
    with uq.Study(SPEND_ALL, plane(), folder=tmp_path) as study:
        study.tell(x := study.ask(3).x, wave(x))
    path = tmp_path / "journal.jsonl"
    whole = path.read_bytes()
    for cut in (1, 2, 30, len(whole.splitlines()[-1])):
        path.write_bytes(whole[:-cut])
        with uq.Study(SPEND_ALL, plane(), folder=tmp_path) as study:
            assert study.calls == (3 if cut == 1 else 2)
            study.tell([[0.0, 0.0]], [0.0])
        assert cut == 1 or whole[:-cut].endswith(set_aside(tmp_path)[-1])
        with uq.Study(SPEND_ALL, plane(), folder=tmp_path) as study:
            assert study.calls == (4 if cut == 1 else 3)
    path.write_bytes(damaged := whole.replace(b'"told"', b'"tolf"', 1))
    with pytest.raises(ValueError, match="Line 5"):
        uq.Study(SPEND_ALL, plane(), folder=tmp_path)
    assert path.read_bytes() == damaged


def journal_of_four(folder):
    with uq.Study(SPEND_ALL, plane(), folder=folder) as study:
        study.tell(np.eye(3, 2), [1.25, 2.25, np.nan], reasons=["", "", 'a "}}" in\\'])
        study.tell([[0.5, 0.5]], [3.25])
    return folder / "journal.jsonl"


def outputs_in(folder):
    with contextlib.closing(Journal(folder, plane(), 1)) as journal:
        return [entry["y"][0] for entry in journal.entries if entry["event"] == "told"]


@pytest.mark.parametrize("end", [b"\n", b"", b"\r\n", b"\n\n"])
@pytest.mark.parametrize(
    ("old", "new"), [(b"3.25", b"3.5"), (b"3.25", b"3,2.5.1"), (b'{"crc32', b'# {"crc32')]
)
def test_a_last_line_that_was_edited_is_named_and_kept(tmp_path, old, new, end):
    path = journal_of_four(tmp_path)
    *lines, last = path.read_bytes().splitlines()
    path.write_bytes(edited := b"\n".join([*lines, last.replace(old, new)]) + end)
    with pytest.raises(ValueError, match=f"Line {len(lines) + 1} of .* was edited"):
        uq.Study(SPEND_ALL, plane(), folder=tmp_path)
    assert path.read_bytes() == edited


def test_a_write_that_is_cut_anywhere_is_set_aside(tmp_path):
    path = journal_of_four(tmp_path)
    *lines, failed, _ = path.read_bytes().splitlines(keepends=True)
    pieces = [failed[:size] for size in (1, 12, *range(len(failed) - 16, len(failed) - 1))]
    pieces += [bytes(40), failed[:40] + bytes(40)]
    for piece in pieces:
        path.write_bytes(b"".join(lines) + piece)
        assert outputs_in(tmp_path) == [1.25, 2.25]
    assert set_aside(tmp_path) == pieces


def test_an_edit_while_the_study_is_open_is_not_written_over(tmp_path):
    path = journal_of_four(tmp_path)
    with uq.Study(SPEND_ALL, plane(), folder=tmp_path) as study:
        path.write_bytes(path.read_bytes().replace(b"3.25", b"3.2500001"))
        study.tell([[0.25, 0.5]], [4.25])
    path.write_bytes(path.read_bytes().replace(b"3.2500001", b"3.25"))
    assert outputs_in(tmp_path) == [1.25, 2.25, None, 3.25, 4.25]


@pytest.mark.parametrize(
    ("start", "old", "new"),
    [
        (codecs.BOM_UTF8, b"\n", b"\r\n"),
        (b"\n", b"\n", b"\n \n"),
        (b"", b"\n", b"\r"),
        (b"", b'": ', b'":'),
    ],
)
def test_a_journal_that_an_editor_only_saved_goes_on(tmp_path, start, old, new):
    path = journal_of_four(tmp_path)
    path.write_bytes(start + path.read_bytes().replace(old, new))
    with contextlib.closing(Journal(tmp_path, plane(), 1)) as journal:
        journal.write([{"event": "told", "y": [4.25], "gradients": [[1, 2]]}])
    assert outputs_in(tmp_path) == [1.25, 2.25, None, 3.25, 4.25]


@pytest.mark.parametrize("reserve_helps", [True, False])
def test_a_full_disk_loses_nothing_that_was_finished(tmp_path, monkeypatch, reserve_helps):
    calls, write = [], os.write

    def filling(handle, data):
        if (
            len(calls) < 5
            or b"crc32" not in data
            or (reserve_helps and not (tmp_path / ".reserve").exists())
        ):
            return write(handle, data)
        write(handle, data[:20])
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "write", filling)
        with pytest.warns(uq.JaxuqWarning, match="No space"):
            result = run(tmp_path, recording(calls))
    assert result.calls == len(calls) == 5
    assert reserve_helps or repr(float(wave(calls[-1]))) in result.reason
    assert run(tmp_path, recording(calls)).calls == 12 == len(calls) - (not reserve_helps)


def test_other_inputs_and_a_second_writer_are_refused(tmp_path):
    with (
        uq.Study(SPEND_ALL, plane(), folder=tmp_path),
        pytest.raises(BlockingIOError, match="Another study"),
    ):
        uq.Study(SPEND_ALL, plane(), folder=tmp_path)
    with pytest.raises(ValueError, match="its input 'b' is different"):
        uq.Study(SPEND_ALL, plane().replace({"b": uq.uniform(-1, 2.001)}), folder=tmp_path)
    with pytest.raises(ValueError, match="1 fidelity levels"):
        uq.Study(SPEND_ALL, plane(), costs=[1, 2], folder=tmp_path)
    (tmp_path / "journal.jsonl").write_text("something else\n")
    with pytest.raises(ValueError, match="not a jaxuq journal"):
        uq.Study(SPEND_ALL, plane(), folder=tmp_path)


def test_runs_that_the_goal_cannot_use_name_their_folder(tmp_path):
    inputs = uq.Inputs({"a": uq.interval(0, 1)})
    with uq.Study(uq.goals.Envelope(), inputs, folder=tmp_path) as study:
        study.tell([[0.5]], [[1.0, 2.0]])
    with pytest.raises(ValueError, match=r"do not suit.*one output"):
        uq.Study(uq.goals.Minimum(), inputs, folder=tmp_path)


def test_a_simulator_that_never_worked_starts_afresh_once_mended(tmp_path):
    with pytest.raises(RuntimeError, match="first 12 calls"):
        run(tmp_path, lambda x: 1 / 0)
    assert run(tmp_path).failures == ()


def test_a_folder_opens_whose_measured_input_has_gained_a_natural_bound(tmp_path):
    def study(scale):
        sizes = np.append(np.random.default_rng(0).gamma(0.8, scale, 200), 0)
        inputs = uq.Inputs({"a": uq.from_samples(sizes), "b": uq.uniform(0, 1)})
        return uq.Study(uq.goals.Moments(), inputs, folder=tmp_path)

    old = Path(__file__).parent / "data" / "journal-2-measured.jsonl"
    shutil.copy(old, tmp_path / "journal.jsonl")
    study(1).close()
    with pytest.raises(ValueError, match="its input 'a' is different"):
        study(3)


def test_a_journal_of_each_format_version_still_opens(tmp_path):
    shutil.copy(Path(__file__).parent / "data" / "journal-1.jsonl", tmp_path / "journal.jsonl")
    with uq.Study(SPEND_ALL, plane(), folder=tmp_path) as study:
        assert (study.run_count, len(study.pending)) == (2, 1)
        assert [failure.reason for failure in study.failures] == ["no licence"]


STUDY = """
budget = 150
first_design = 140
workers = 3
fit_method = "single"
goal = { name = "Moments", rtol = 0 }
inputs.a = { kind = "normal", mean = 1, std = 0.5 }
inputs.b = { kind = "uniform", low = -1, high = 2 }
simulator.command = ["sh", "-c", 'sleep 0.3; echo $0 >> "$1"; echo $0', "{{a}}", "LOG", "{{b}}"]
"""


@pytest.mark.exhaustive
def test_twenty_kills_lose_and_repeat_no_finished_run(tmp_path):
    log, rng = tmp_path / "finished.txt", np.random.default_rng(0)
    log.touch()
    (tmp_path / "study.toml").write_text(STUDY.replace("LOG", str(log)))
    command = [sys.executable, "-m", "jaxuq", "run", str(tmp_path / "study.toml")]
    journal = tmp_path / "study-runs" / "journal.jsonl"
    for _ in range(20):
        size = journal.stat().st_size if journal.exists() else 0
        with subprocess.Popen(
            command, start_new_session=True, stdout=subprocess.DEVNULL
        ) as process:
            while process.poll() is None and not (
                journal.exists() and journal.stat().st_size > size
            ):
                time.sleep(0.01)
            time.sleep(rng.uniform(0, 1))
            assert process.poll() is None
            os.killpg(process.pid, signal.SIGKILL)
    assert subprocess.run(command, stdout=subprocess.DEVNULL).returncode == 3
    with uq.Study(SPEND_ALL, plane(), folder=journal.parent, fit_method="single") as study:
        told = study.result().y.tolist()
    assert sorted(told) == sorted(map(float, log.read_text().split()))
    assert len(set(told)) == 150
