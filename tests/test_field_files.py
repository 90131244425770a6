"""Fields from solvers' files, and maps in files, pictures and the report."""

import functools
import os
import shutil
import signal
import subprocess
import sys

import matplotlib.figure
import meshio
import numpy as np
import pytest
from helpers import plane, ripples
from numpy.testing import assert_allclose, assert_array_equal
from solvers import PLATE, needs_calculix, wait_until

import jaxuq as uq
from jaxuq.cli.main import main

BRACKET = PLATE.parent.parent / "bracket"
VALUES = np.array([[1.5, -2.0], [3.0, 4.25], [5.0, np.nan], [7.0, 8.0]])
SQUARE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0.0]])
TRIANGLES = [("line", [[0, 1]]), ("triangle", [[0, 1, 2], [0, 2, 3]])]


def read(path, tmp_path, **options):
    """As a solver that leaves this file behind."""
    command = uq.Command(["true"], files=[path], output=path.name, **options)
    return command.run({}, tmp_path / f"run-{len(list(tmp_path.iterdir()))}")


def axes():
    return matplotlib.figure.Figure().subplots()


@functools.cache
def result():
    x = np.asarray(plane().design(20))
    goal = uq.goals.FieldMoments(mesh=[np.linspace(0, 10, 6), np.linspace(-1, 1, 5)])
    return uq.Study(goal, plane(), data=(x, ripples(x))).result()


def test_a_command_reads_numpys_files(tmp_path):
    np.save(tmp_path / "u.npy", VALUES.astype(">f4"))
    np.savez(tmp_path / "u.npz", u=VALUES, t=VALUES[:, 0])
    assert_array_equal(read(tmp_path / "u.npy", tmp_path, field=True), VALUES)
    assert_array_equal(read(tmp_path / "u.npz", tmp_path, field="u"), VALUES)
    assert_array_equal(read(tmp_path / "u.npz", tmp_path, field=["u", "t"]), VALUES[:, [0, 1, 0]])
    with pytest.raises(ValueError, match=r"must name one of its arrays, which are \['u', 't'\]"):
        read(tmp_path / "u.npz", tmp_path, field=True)
    np.save(tmp_path / "code.npy", np.array([{}]))
    (tmp_path / "cut.npy").write_bytes((tmp_path / "u.npy").read_bytes()[:-4])
    for name in ("code.npy", "cut.npy"):
        with pytest.raises(ValueError, match=name):
            read(tmp_path / name, tmp_path, field=True)


@pytest.mark.parametrize(
    ("text", "field", "columns"),
    [
        ("node,ux,uy\n1,1.5,-2\n2,3,4.25\n3,5,\n4,7,8\n", ["uy", "ux"], [1, 0]),
        ("node;ux;uy\n1;1,5;-2\n2;3;4,25\n3;5;nan\n4;7;8\n", "ux", 0),
        ("1.5 -2\n3 4.25\n5 nan\n7 8\n", True, [0, 1]),
        (
            "\n displacements (vx,vy,vz) for set NALL and time  0.1000000E+01\n\n"
            "  1  1.5E+00 -2.0E+00\n  2  3.0E+00  4.25E+00\n"
            "  3  5.0E+00  NaN\n  4  7.0E+00  8.0E+00\n",
            ["2", "3"],
            [0, 1],
        ),
    ],
)
def test_a_command_reads_a_table(tmp_path, text, field, columns):
    (tmp_path / "u.dat").write_text(text)
    assert_array_equal(read(tmp_path / "u.dat", tmp_path, field=field), VALUES[:, columns])


@pytest.mark.parametrize("suffix", [".vtu", ".vtk"])
def test_a_command_reads_a_mesh(tmp_path, suffix):
    path = tmp_path / f"u{suffix}"
    data = {"point_data": {"t": VALUES[:, 0]}, "cell_data": {"s": [[1.0], [2.0, 3.0]]}}
    meshio.Mesh(SQUARE, TRIANGLES, **data).write(path)
    assert_array_equal(read(path, tmp_path, field="t"), VALUES[:, 0])
    assert_array_equal(read(path, tmp_path, field="s"), [1, 2, 3])
    with pytest.raises(ValueError, match=r"field must be one of \['s', 't'\]"):
        read(path, tmp_path, field="T1")
    path.write_text("The solver crashed.")
    with pytest.raises(ValueError, match="meshio cannot read"):  # It would end the program.
        read(path, tmp_path, field="t")


def test_a_commands_field_is_checked():
    with pytest.raises(TypeError, match="field must be True, a name or a list of names"):
        uq.Command(["true"], field=2)
    with pytest.raises(ValueError, match="leave out pattern= and read="):
        uq.Command(["true"], field=True, pattern="(.*)")


@pytest.mark.parametrize("suffix", [".vtu", ".vtk"])
def test_the_maps_of_a_grid_are_at_their_points(tmp_path, suffix):
    uq.save_maps(result(), tmp_path / f"maps{suffix}")
    mesh = meshio.read(tmp_path / f"maps{suffix}")
    i, j = (
        np.rint(mesh.points[:, 0] / 2).astype(int),
        np.rint(2 * mesh.points[:, 1] + 2).astype(int),
    )
    indices = uq.sobol(result().model, plane())
    expected = {
        "mean": result().mean.value,
        "std_high": result().std.high,
        "total_1_b": indices.total[1],
        "leading_input": indices.leading,
    }
    for name, values in expected.items():
        assert_array_equal(mesh.point_data[name], np.asarray(values)[i, j])
    corners = mesh.points[mesh.cells_dict["quad"]]
    assert_allclose(np.cross(corners[:, 1] - corners[:, 0], corners[:, 3] - corners[:, 0])[:, 2], 1)


def test_own_maps_go_to_elements_or_to_numpy_under_safe_names(tmp_path):
    mesh = meshio.Mesh(SQUARE, TRIANGLES)
    uq.save_maps({'<a> "b"': np.eye(2, 3)}, tmp_path / "maps.vtu", mesh=mesh)
    assert_array_equal(meshio.read(tmp_path / "maps.vtu").cell_data["_a___b_"], [np.eye(2, 3)])
    uq.save_maps({"solid": np.ones((2, 3, 4))}, tmp_path / "solid.vtu")
    assert len(meshio.read(tmp_path / "solid.vtu").cells_dict["hexahedron"]) == 6
    uq.save_maps({"file": VALUES, "allow_pickle": VALUES}, tmp_path / "own.npz")
    assert_array_equal(list(dict(np.load(tmp_path / "own.npz")).values()), [VALUES, VALUES])
    uq.save_maps(result().model, tmp_path / "maps.npz", inputs=plane())
    assert_allclose(dict(np.load(tmp_path / "maps.npz"))["mean"], result().mean.value)
    for source, options, message in [
        (result(), {"mesh": mesh}, r"4 nodes and 2 elements, but the field has shape \(6, 5\)"),
        (result().model, {}, "Pass inputs="),
        ({"a": np.ones(2), "b": np.ones(3)}, {}, "all of one shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            uq.save_maps(source, tmp_path / "maps.vtu", **options)
    assert "_a___b_" in meshio.read(tmp_path / "maps.vtu").cell_data


def test_pictures_show_the_maps():
    shown = result().plot("std", ax=axes()).collections[0].get_array()
    assert_array_equal(shown, result().std.value.T)
    bar = result().plot("leading", ax=axes()).collections[0].colorbar
    assert [label.get_text() for label in bar.ax.get_yticklabels()] == ["a", "b"]
    for kind in (None, "error", "total", "sobol", "convergence"):
        assert result().plot(kind, ax=axes()).has_data()
    line = result().plot(mesh=[np.arange(6)], at=3, ax=axes()).lines[0]
    assert_array_equal(line.get_ydata(), result().mean.value[:, 3])
    points = np.random.default_rng(0).random((6, 3))
    mesh = meshio.Mesh(points * [1, 0, 1], [("quad", [[0, 1, 2, 3]]), ("triangle", [[3, 4, 5]])])
    ax = result().model.plot_map(result().mean.value, mesh=mesh, at=2, ax=axes())
    assert_array_equal(ax.collections[0].get_array(), result().mean.value[:, 2])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "z")
    with pytest.raises(ValueError, match="open them in ParaView"):
        result().plot(mesh=meshio.Mesh(points, mesh.cells), ax=axes())


def test_the_report_has_the_maps(tmp_path):
    result().report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    for words in ("Where does the field vary", "drives each cell most", "the field as a whole"):
        assert words in page
    assert "left out here" not in page


@needs_calculix
@pytest.mark.extended
def test_the_bracket_is_killed_and_resumes_to_a_vtk_file(tmp_path):
    home = shutil.copytree(BRACKET, tmp_path / "bracket", ignore=lambda *_: ["study-runs"])
    arguments = ["run", str(home / "study.toml"), "--maps", str(tmp_path / "maps.vtu")]
    journal = home / "study-runs" / "journal.jsonl"

    def told():
        return [line for line in journal.read_text().splitlines() if '"told"' in line]

    with subprocess.Popen(
        [sys.executable, "-m", "jaxuq", *arguments], start_new_session=True
    ) as first:
        wait_until(lambda: journal.exists() and len(told()) >= 8)
        os.killpg(first.pid, signal.SIGKILL)
    before = told()
    assert main([*arguments, "--no-cache"]) == 0
    assert told()[: len(before)] == before
    assert len(told()) == len(list((home / "study-runs" / "runs").iterdir())) > len(before)
    mesh = meshio.read(tmp_path / "maps.vtu")
    tip = np.argmin(np.linalg.norm(mesh.points - [0.3, 0, 0], axis=1))
    # A tapered bar stretches by P L ln(h₀ / h₁) / (E t (h₀ − h₁)), and shear does not stretch it.
    stretch = 9 * 4000 * 0.3 * np.log(0.12 / 0.05) / (2.1e11 * 0.01 * 0.07)
    assert mesh.point_data["mean"][tip, 0] == pytest.approx(stretch, rel=0.03)
    assert mesh.point_data["std"][tip, 0] == pytest.approx(0.214 * stretch, rel=0.05)
    assert mesh.point_data["leading_input"][tip].tolist() == [3, 4]
