"""Results as solvers print them, and as functions return them."""

import numpy as np
import pandas as pd
import pytest
from helpers import plane
from solvers import SPEND_ALL, run_design, shell

import jaxuq as uq
from jaxuq.checks import as_floats
from jaxuq.simulators.gradients import from_pair
from jaxuq.simulators.results import read_outputs


def read(tmp_path, text, pattern=None, decimal=None):
    (tmp_path / "out").write_bytes(text.encode())
    return read_outputs(tmp_path / "out", [pattern] if pattern else [], decimal)


@pytest.mark.parametrize(
    ("text", "pattern", "numbers"),
    [
        ("1.5-3 -2.+4 .7+1 1.0-100", None, [1.5e-3, -2e4, 7, 1e-100]),
        ("stress = 1.5-3", r"= (\S+)", [1.5e-3]),
        ("1.0E+00-2.0E+00", None, [1, -2]),
        ("-1.0D+00-2.0D-01+3.0D+00 4", None, [-1, -0.2, 3, 4]),
        ("1.0E+002.0E+00", None, [1, 2]),
        ("1.5-3-2.5-4", None, [1.5e-3, -2.5e-4]),
        ("1.5-2.25", None, [1.5, -2.25]),
        ("12-1.5E-03", None, [12, -1.5e-3]),
        ("U 5.0 6.0\nU 1.0E+00-2.0E+00\n", r"U (\S+) (\S+)", [1, -2]),
        ("U 1.0E+00-2.0E+00 3.0 4.0", r"U \S+ \S+ (\S+)", [3]),
        ("U 1.0E+00-2.0E+00", r"U (\S+E...)(\S+E...)", [1, -2]),
        ("   1.5-3-2.500-41.2345+6", r"^(.{8})(.{8})(.{8})$", [1.5e-3, -2.5e-4, 1.2345e6]),
        ("10 %\r50 %\r42.5\n", None, [42.5]),
        ("10\r50\r42.5\r\n", None, [42.5]),
        ("50 %\r\x1b[K\x1b[32m42.5\x1b[0m\r      \r", None, [42.5]),
        ("50 %\rstress 42.5\r\r\n", r"^stress (\S+)$", [42.5]),
        ("1.5,2.5", None, [1.5, 2.5]),
        ('"1.5","2.5"', None, [1.5, 2.5]),
        ("1\N{NARROW NO-BREAK SPACE}234.5 6", None, [1234.5, 6]),
        ("1, 5", None, [1, 5]),
        ("1,5,3", None, [1, 5, 3]),
    ],
)
def test_results_are_read_as_solvers_print_them(tmp_path, text, pattern, numbers):
    assert read(tmp_path, text, pattern)[:2] == (numbers, None)


@pytest.mark.parametrize(
    ("text", "pattern", "decimal", "cause"),
    [
        ("2026-12-21", None, None, "not a number"),
        ("10-3", None, None, "not a number"),
        ("Error 5", None, None, "not a number"),
        ("****************  2.5000", None, None, "give their widths"),
        ("1.2.3", None, None, "not a number"),
        ("1.5-32.5-4", None, None, "give their widths"),
        ("y = 1,5", r"= (\S+)", None, 'pass decimal=","'),
        ("1.234", None, ",", "not a number"),
    ],
)
def test_what_has_no_single_reading_is_refused(tmp_path, text, pattern, decimal, cause):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, text, pattern, decimal)


@pytest.mark.parametrize(
    ("text", "with_points", "with_commas"),
    [
        ("1,5", [1, 5], [1.5]),
        ("-1,5E-03; 2,25", [-1, 5e-3, 2, 25], [-1.5e-3, 2.25]),
        ("1.234,5", [1.234, 5], [1234.5]),
    ],
)
def test_a_comma_is_doubted_until_the_user_says_which(tmp_path, text, with_points, with_commas):
    assert 'decimal=","' in read(tmp_path, text).doubt
    assert read(tmp_path, text, decimal=".")[:2] == (with_points, None)
    assert read(tmp_path, text, decimal=",")[:2] == (with_commas, None)


NO_VALUES = "-nan(ind) nan(0x8000) NaNQ 1.#INF -1.#IND00e+000 1.#QNAN 1.#J 1.$ +Infinity *****"


@pytest.mark.parametrize("cell", NO_VALUES.split())
@pytest.mark.parametrize("number", [r"\S+", r"[-+\d.eE]+", r"-?\d+\.\d*", r"(?:\d|[.()])+"])
def test_what_has_no_value_is_neither_a_number_nor_passed_over(tmp_path, cell, number):
    log = f"u = 7.5 v = 8.5\nu = {cell} v = 2.5\ndone\n"
    reading = read(tmp_path, log, f"u = ({number}) v = (?P<v>{number})")
    np.testing.assert_array_equal(reading.outputs, [np.nan, 2.5])
    assert np.isnan(read(tmp_path, log, f"u = ({number})").outputs).all()
    np.testing.assert_array_equal(read(tmp_path, f"1.5 {cell} 2.5").outputs, [1.5, np.nan, 2.5])


@pytest.mark.parametrize(
    ("text", "pattern", "numbers"),
    [
        ("1.#INF00", r"([\d.]+)", [np.nan]),
        ("u=1.5 u=nan", r"u=([\d.]+)", [np.nan]),
        ("u = nan\nu = 1.5\n", r"u = ([\d.]+)", [1.5]),
        ("u = 1.5\nu = information\n", r"u = ([\d.]+)", [1.5]),
        ("************ u = 1.5***", r"\*+ u = ([\d.]+)", [1.5]),
        ("  1.5000********  2.5000", None, [1.5, np.nan, 2.5]),
        ("U  1.5000********  2.5000", r"U +\S+ +(\S+)", [np.nan]),
        ("U  1.5000****************  2.5  3.5", r"U +(\S+) +(\S+) +(\S+)", [1.5, np.nan, np.nan]),
        ("****************  2.5000", r"^(.{8})(.{8})(.{8})", [np.nan, np.nan, 2.5]),
    ],
)
def test_a_cell_without_a_value_leaves_its_neighbours_in_place(tmp_path, text, pattern, numbers):
    reading = read(tmp_path, text, pattern)
    np.testing.assert_array_equal(reading.outputs, numbers)
    assert reading.doubt is None


@pytest.mark.parametrize(
    ("text", "pattern"), [("u = NaN at step 3", r"u.*?([\d.]+)"), ("3\n*****", r"^([\d.]+)$")]
)
def test_a_number_that_may_not_be_the_result_is_doubted(tmp_path, text, pattern):
    assert "passed over" in read(tmp_path, text, pattern).doubt


def test_the_outputs_that_a_solver_gave_are_kept_when_others_are_missing(tmp_path):
    patterns = [r"u=(\S+)", r"v=(\S+) (\S+)", r"w=(\S+)"]
    script = "echo u=1.5 w=diverged"
    with pytest.warns(uq.JaxuqWarning, match=r"(?s)matches 'v=.*'diverged' in .* not a number"):
        outputs = shell(script, pattern=patterns).run({}, tmp_path / "a")
    np.testing.assert_array_equal(outputs, [1.5, np.nan, np.nan, np.nan])
    with pytest.raises(RuntimeError, match="exit code 3"):
        shell(f"{script}; exit 3", pattern=patterns).run({}, tmp_path / "b")
    with pytest.raises(ValueError, match="nothing in"):
        shell("true", pattern=patterns).run({}, tmp_path / "c")


def test_a_retry_may_find_the_missing_outputs_and_cannot_lose_the_others(tmp_path):
    options = {"pattern": [r"u=(\S+)", r"v=(\S+)"], "retries": 1}
    script = "echo u=1; test -e ../try-2 || exit 0; "
    assert shell(script + "echo v=2", **options).run({}, tmp_path / "a") == [1, 2]
    with pytest.warns(uq.JaxuqWarning, match="others are kept"):
        outputs = shell(script + "exit 3", **options).run({}, tmp_path / "b")
    np.testing.assert_array_equal(outputs, [1, np.nan])


def test_a_space_between_semicolons_groups_thousands(tmp_path):
    assert read(tmp_path, "2; 1 234,5", decimal=",")[:2] == ([2, 1234.5], None)


def test_a_separator_at_the_end_is_doubted(tmp_path):
    assert "ends with a separator" in read(tmp_path, "1.5;2.5;").doubt


def test_a_pattern_that_stops_at_a_comma_is_doubted(tmp_path):
    assert "'1,5'" in read(tmp_path, "y = 1,5", r"= ([\d.]+)").doubt
    assert read(tmp_path, "y = 1,5", r"= (\S+)", ",")[:2] == ([1.5], None)


def test_the_doubt_about_a_comma_reaches_the_user_once(tmp_path):
    with pytest.warns(uq.JaxuqWarning, match="'1,5' in .* was read as 2 numbers"):
        assert shell("echo 1,5").run({}, tmp_path / "a") == [1, 5]
    assert shell("echo 1,5-3-2,0E+00", decimal=",").run({}, tmp_path / "b") == [1.5e-3, -2]
    with pytest.warns(uq.JaxuqWarning, match="decimal comma") as caught:
        run_design(shell("echo $0 $1 | tr . ,", "{{a:.3f}}", "{{b:.3f}}"), workers=2)
    assert sum("decimal comma" in str(warning.message) for warning in caught) == 1


@pytest.mark.parametrize(
    ("values", "floats"),
    [
        (np.ma.masked, np.nan),
        (np.ma.array([1, 2], mask=[0, 1]), [1, np.nan]),
        ([1.0, np.ma.masked], [1, np.nan]),
        ([np.ma.array([1.0, 2.0], mask=[1, 0]), (3, 4)], [[np.nan, 2], [3, 4]]),
    ],
)
def test_what_is_masked_is_nan(values, floats):
    np.testing.assert_array_equal(as_floats(values, "y"), np.array(floats), strict=True)


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_a_function_s_outputs_are_matched_by_label_and_the_good_ones_kept(tmp_path, kind):
    calls = []

    def simulator(x):
        calls.append(x)
        pairs = [("u", x[0]), ("v", np.nan if len(calls) == 4 else x[1])]
        return kind(dict(pairs if len(calls) % 2 else pairs[::-1]))

    for _ in ("made", "reopened"):
        with pytest.warns(uq.JaxuqWarning, match="outputs that 1 of them gave are used"):
            result = run_design(simulator, budget=5, folder=tmp_path)
        np.testing.assert_array_equal(result.y, np.delete(calls, 3, axis=0))


def test_labelled_slopes_are_matched_to_the_inputs():
    reading = from_pair(({"v": 1.0}, pd.Series({"b": 2.0, "a": 3.0})), ["a", "b"])
    assert (reading.names, reading.gradients.tolist()) == (("v",), [[3, 2]])


def test_a_masked_output_is_a_failed_run():
    with pytest.warns(uq.JaxuqWarning, match="runs failed"):
        result = run_design(lambda x: np.ma.sqrt(x[1]), budget=6)
    assert len(result.failures) == 2
    assert (result.x[:, 1] > 0).all()


def test_masked_data_is_never_taken_for_what_lies_under_the_mask():
    x = np.array([[1.0, 0.0], [1.5, 1.0], [0.5, 0.5]])
    y = np.ma.array([1.0, 2.0, 3.0], mask=[0, 1, 0])
    study = uq.Study(SPEND_ALL, plane(), data=(x, y))
    study.tell(x + 0.1, y)
    assert (study.run_count, len(study.failures)) == (4, 2)
    with pytest.raises(ValueError, match="y has NaN or inf in row 1"):
        uq.fit(x, y)
    with pytest.raises(ValueError, match="x has NaN or inf in row 0"):
        uq.fit(np.ma.masked_equal(x, 0), y.data)


def test_a_masked_run_is_still_a_failure_when_the_study_is_reopened(tmp_path):
    with uq.Study(SPEND_ALL, plane(), folder=tmp_path) as study:
        study.tell([[1.0, 0.0], [1.5, 1.0]], np.ma.array([1.0, 2.0], mask=[0, 1]))
    with uq.Study(SPEND_ALL, plane(), folder=tmp_path) as study:
        assert (study.run_count, len(study.failures)) == (1, 1)
