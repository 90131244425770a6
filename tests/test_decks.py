"""What a solver is sent is what the study records."""

import re

import numpy as np
import pytest
from helpers import plane
from solvers import PLATE, SPEND_ALL, needs_calculix, run, run_design, shell, words_in

import jaxuq as uq
from jaxuq.simulators.formats import Count, Placeholder
from jaxuq.simulators.rounding import Rounding


def awkward_numbers():
    rng = np.random.default_rng(0)
    scattered = rng.normal(size=300) * 10.0 ** rng.integers(-30, 30, 300)
    return [*scattered.tolist(), 0.0, 1e-9, 1e16, 1e22, -9.9999999999e9, 0.99999999999, 5e-324]


def rounding_of(placeholders, law):
    command = uq.Command(["echo", *placeholders])
    rounding = Rounding([uq.Simulator(command)], uq.Inputs({"a": law}))
    return lambda value: rounding(np.array([value]), 0)[0]


def test_the_default_fits_twenty_characters_and_has_a_point():
    for value in awkward_numbers():
        text = Placeholder("a").text(value)
        assert len(text) <= 20
        assert "." in text
        assert float(text) == Placeholder("a").rounded(value) == pytest.approx(value, 1e-13, 0)


@pytest.mark.parametrize(
    ("spec", "value", "text"),
    [
        ("8", 2.1e11, "  2.1E11"),
        ("8", 2.1234567e11, "212.35E9"),
        ("8", 2.1234567e10, "21.235E9"),
        ("8", 7.8512345e-9, "7.851E-9"),
        ("8", -0.123456789, "-.123457"),
        ("8", 1234567.8, "1234568."),
        ("8", 9999999.9, "    1.E7"),
        ("<8", 0.3, "0.3     "),
        ("8", 0.0, "     0.0"),
        ("10", 7850.123456, "7850.12346"),
        ("8nastran", 7.8512345e-9, "7.8512-9"),
        ("8nastran", -2.1234567e11, "-212.3+9"),
        ("16", 2.123456789012e11, "  212345678901.2"),
    ],
)
def test_a_width_is_packed_with_the_most_digits(spec, value, text):
    assert Placeholder("a", spec).text(value) == text


@pytest.mark.parametrize(
    ("spec", "value", "text"),
    [
        ("d", 12.0, "12"),
        ("d", -0.0, "0"),
        ("d", 2**63 + 1, "9223372036854775809"),
        ("5d", Count(-12), "  -12"),
        ("<5d", np.int64(12), "12   "),
        ("04d", "12", "0012"),
        ("+,d", 1e6, "+1,000,000"),
        ("#x", 255.0, "0xff"),
        ("b", 5.0, "101"),
        ("o", 8.0, "10"),
        ("n", Count(1234567), "1234567"),
    ],
)
def test_whole_numbers_take_the_formats_for_integers(spec, value, text):
    assert Placeholder("n", spec).text(value) == text


@pytest.mark.parametrize(
    ("spec", "value", "cause"),
    [
        ("d", 2.5, "2.5 is not one"),
        ("x", 3.0000000000000004, "3.0000000000000004 is not one"),
        ("d", np.inf, "inf is not one"),
        ("d", "steel", "steel is not one"),
        ("2d", 100, "overflows"),
        (",x", 100, "no valid format"),
    ],
)
def test_a_format_for_integers_never_writes_another_number(tmp_path, spec, value, cause):
    with pytest.raises(ValueError, match=cause):
        uq.Command(["echo", "{{n:" + spec + "}}"]).run({"n": value}, tmp_path)


def test_a_study_records_the_whole_numbers_that_it_sent():
    inputs = uq.Inputs({"a": uq.uniform(0.4, 90.6), "b": uq.discrete([1, 2, 5, 9])})
    result = run_design(shell("echo $(($0 * $1))", "{{a:d}}", "{{b:d}}"), inputs=inputs)
    np.testing.assert_array_equal(result.y, result.x.prod(axis=1))
    within = rounding_of(["{{a:d}}"], inputs["a"])
    assert [within(value) for value in (0.4, 7.7, 90.6)] == [1, 8, 90]


@pytest.mark.parametrize("spec", ["8", "10", "16", "8nastran", "12.3e", ".4g", "_>40,.2f", ".1%"])
def test_the_rounded_value_is_the_one_in_the_text(spec):
    placeholder = Placeholder("a", spec)
    for value in (value for value in awkward_numbers() if abs(value) < 1e12):
        text = placeholder.text(value)
        plain = re.sub(r"(?<=[\d.])(?=[-+])", "e", text.strip("_").replace(",", ""))
        rounded = placeholder.rounded(value)
        assert float(plain.replace("%", "e-2")) == rounded == placeholder.rounded(rounded)
        if spec.isdigit():
            assert len(text) == int(spec)


@pytest.mark.parametrize(
    ("placeholder", "law", "cause"),
    [
        ("{{a:8.3e}}", lambda: uq.uniform(1, 2), r"9 characters.*\{\{a:8\}\}"),
        ("{{a:8.2e}}", lambda: uq.normal(1, 0.5), "'-1.00e.00', which is 9 characters"),
        ("{{a:6.2f}}", lambda: uq.normal(900, 50), "overflows"),
        ("{{a:d}}", lambda: uq.discrete([1, 2.5, 4]), "2.5 is not one"),
        ("{{a:d}}", lambda: uq.uniform(0.2, 0.8), "no value in the range"),
        ("{{a:3}}", lambda: uq.uniform(1e11, 9e11), "no room"),
        ("{{a:.3f}}", lambda: uq.uniform(7e-9, 8e-9), "no value in the range of 'a'"),
        ("{{a:.2e}}", lambda: uq.normal(25, 0.01), r"only \[25.0\]"),
    ],
)
def test_a_format_that_does_not_suit_its_input_is_refused_before_any_run(
    tmp_path, placeholder, law, cause
):
    with pytest.raises(ValueError, match=cause):
        run(uq.Command(["echo", placeholder]), inputs=uq.Inputs({"a": law()}), folder=tmp_path)
    assert not list(tmp_path.iterdir())


def test_rounding_stays_where_the_input_can_be():
    within = rounding_of(["{{a:.1f}}"], uq.uniform(0.13, 0.87))
    assert [within(value) for value in (0.13, 0.31, 0.87)] == [0.2, 0.3, 0.8]
    assert rounding_of(["{{a:.1f}}"], uq.lognormal(mean=1, cov=1))(0.01) == 0.1
    assert rounding_of(["{{a:.1f}}"], uq.interval(0, 1))(0.01) == 0
    assert rounding_of(["{{a:.1f}}"], uq.normal(0, 1))(12.34) == 12.3


def test_the_study_records_the_one_value_that_all_formats_sent(tmp_path):
    (tmp_path / "deck").write_text("{{a:.2f}} {{a:.1e}} {{b:8}}")
    command = shell("echo $(cat deck) $0", "{{a}}", templates=[tmp_path / "deck"])
    result = run_design(command, folder=tmp_path / "study")
    np.testing.assert_array_equal(result.y, result.x[:, [0, 0, 1, 0]])
    with uq.Study(SPEND_ALL, result.inputs, folder=tmp_path / "study") as study:
        assert (study.calls, len(study.pending)) == (4, 0)


def test_points_that_were_pending_unrounded_are_recorded_as_sent(tmp_path):
    with uq.Study(SPEND_ALL, plane(), folder=tmp_path) as study:
        asked = study.ask(4).x
    result = run_design(shell("echo $0", "{{a:.2f}}", "{{b:.2f}}"), folder=tmp_path)
    np.testing.assert_array_equal(result.x, asked.round(2))
    np.testing.assert_array_equal(result.y, result.x[:, 0])


@pytest.mark.extended
def test_a_coarse_format_repeats_no_run(tmp_path):
    command = shell("echo $0 | tee -a ../../sent", "{{a:.0f}}")
    inputs = uq.Inputs({"a": uq.uniform(1, 4)})
    with pytest.warns(uq.JaxuqWarning, match="formats can write has been run"):
        result = run_design(command, budget=8, inputs=inputs, folder=tmp_path, workers=3)
    assert sorted(words_in(tmp_path / "runs/sent")) == ["1", "2", "3", "4"]
    assert result.calls == 4


def test_calculix_is_never_sent_more_than_it_reads(tmp_path):
    (tmp_path / "deck").write_text("{{a:.16e}}")
    with pytest.raises(ValueError, match="reads only 20 characters"):
        uq.Command(["ccx_2.21", "job"], templates=[tmp_path / "deck"]).run({"a": 1}, tmp_path)


@needs_calculix
@pytest.mark.parametrize("spec", ["", ":16", ":16nastran"])
def test_calculix_reads_a_small_density_whole(tmp_path, spec):
    deck = (PLATE.parent / "plate.inp").read_text()
    (tmp_path / "plate.inp").write_text(re.sub(r"\{\{(\w+).*?\}\}", r"{{\1" + spec + "}}", deck))
    command = uq.Command(
        ["ccx", "plate"],
        templates=[tmp_path / "plate.inp"],
        files={"mesh.inp": PLATE.parent / "coarse.inp"},
        output="plate.dat",
        pattern=r"^ +1 +\S+ +\S+ +(\S+) +\S+$",
    )
    values = {"modulus": 2.1e5, "thickness": 0.01}
    density = 7.851234567890123e-09
    light = command.run(values | {"density": density}, tmp_path / "light")
    heavy = command.run(values | {"density": 1.0}, tmp_path / "heavy")
    assert light[0] == pytest.approx(heavy[0] / np.sqrt(density), rel=1e-5)
