from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image
from runs import decay, invoke, write_case

import fracpde as fp
from fracpde.output import pictures
from fracpde.output.curves import plot_series
from fracpde.output.scene import View, make_scene
from fracpde.output.text import file_stem


@pytest.fixture
def no_opengl(monkeypatch):
    monkeypatch.setattr(pictures, "render", lambda *_, **__: None)


def colour_at(ax, x, y):
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    column, row = ax.transData.transform((x, y))
    return np.asarray(canvas.buffer_rgba())[-round(row), round(column), :3] / 255


@pytest.mark.parametrize("renderer", ["pyvista", "matplotlib"])
def test_a_flat_field_has_the_colour_of_its_value_at_each_place(request, renderer):
    if renderer == "matplotlib":
        request.getfixturevalue("no_opengl")
    mesh = fp.rectangle([4e-6, 2e-6], [20, 10])
    ax = pictures.plot_field(mesh, "u", 0, mesh.points @ [1e6, 3e6, 0], None, Figure().subplots())
    if renderer == "pyvista" and not ax.images:
        pytest.skip("no OpenGL")
    for x, y in [(0.5, 0.2), (3.5, 0.3), (1, 1.8)]:
        expected = matplotlib.colormaps["viridis"]((x + 3 * y) / 10)[:3]
        np.testing.assert_allclose(colour_at(ax, 1e-6 * x, 1e-6 * y), expected, atol=0.03)


def test_a_renderer_that_crashes_leaves_the_drawing_to_matplotlib(tmp_path, monkeypatch):
    (tmp_path / "crash.py").write_text("import os; os._exit(134)")
    monkeypatch.setattr("fracpde.output.render.__file__", str(tmp_path / "crash.py"))
    mesh = fp.box([1, 1, 1], [2, 2, 2])
    ax = pictures.plot_field(mesh, "u", 0, mesh.points[:, 0], tmp_path / "u.png", None)
    assert (len(ax.images), len(ax.collections)) == (0, 1)
    assert (tmp_path / "u.png").exists()


@pytest.mark.parametrize("degree", [1, 2])
def test_a_solid_is_cut_open_to_its_centre_with_the_right_values(degree):
    mesh = fp.box([2, 4, 6], [3, 2, 2]).with_degree(degree)
    view = View.of(mesh)
    scene = make_scene(mesh, view, (mesh.points @ [1, 2, 3])[None])
    points = scene.points @ view.basis
    np.testing.assert_allclose(scene.values[0], points @ [1, 2, 3], atol=1e-4)
    assert np.linalg.norm(points - [1, 2, 3], axis=1).min() < 1e-3
    assert not (points > [1.01, 2.01, 3.01]).all(axis=1).any()
    a, b, c = points[scene.cells].transpose(1, 0, 2)
    assert np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2 == pytest.approx(88, rel=1e-4)


def test_a_constant_field_on_a_bent_line_with_an_odd_name_is_drawn(tmp_path):
    line = fp.interval(6.0, 12)
    x = line.points[:, 0]
    helix = replace(line, points=np.column_stack([np.cos(x), np.sin(x), x]))
    ax = pictures.plot_field(helix, r"$\frac$ 水", 0, np.ones(13), tmp_path / "u.svg", None)
    assert len(ax.collections[0].get_segments()) == 12


def test_a_solution_plots_the_chosen_time(tmp_path):
    solution = fp.solve(decay(), end=1, steps=4)
    ax = solution.plot("u", 0.5, file=tmp_path / "u.png")
    drawn = np.unique(np.concatenate(ax.collections[0].get_segments()), axis=0)
    np.testing.assert_array_equal(drawn[:, 1], solution["u"][2])
    with pytest.raises(fp.InputError, match="cannot be saved"):
        solution.plot("u", file=tmp_path / "missing" / "u.png")


def test_logarithmic_curves_show_outflows_and_survive_zeros_and_odd_names(tmp_path):
    t = np.arange(5.0)
    series = {"t": t, r"u@_$\x$": t, "u:total": 0 * t, "u:inflow:out": -t}
    figure = plot_series(series, ["u"], log_time=True, log_values=True)
    figure.savefig(tmp_path / "series.png")
    assert [ax.get_yscale() for ax in figure.axes] == ["log", "linear", "log"]
    assert figure.axes[2].lines[0].get_ydata().tolist() == [1, 2, 3, 4]
    assert "out (negated)" in figure.axes[2].get_legend().get_texts()[0].get_text()


def test_file_names_are_safe_and_distinct():
    taken = {"series"}
    stems = [file_stem(name, taken) for name in ["u", "U", "../é", "series", "NUL", "θ", "φ"]]
    assert stems == ["u", "U_", "_e", "series_", "NUL_", "field", "field_"]


def test_the_command_draws_fields_curves_and_animations_and_spares_other_files(tmp_path):
    case, folder = write_case(tmp_path), tmp_path / "results" / "case"
    invoke("run", case)
    assert invoke("plot", folder, "--animate").exit_code == 0
    assert invoke("plot", folder, "--time", "0.5", "--log").exit_code == 0
    album = folder / "pictures"
    assert {path.name for path in album.glob("*.png")} == {
        "u.png",
        "u-t0.5.png",
        "series.png",
        "series-log.png",
    }
    with Image.open(album / "u.gif") as animation:
        assert animation.n_frames == 5
    assert (
        invoke("plot", folder, "--time", "0.4").exit_code
        == invoke("plot", folder, "--field", "v").exit_code
        == 2
    )
    (album / "u.png").write_text("mine")
    assert invoke("plot", folder).exit_code == 2
    invoke("run", case, "--overwrite")
    assert [path.read_text() for path in album.glob("*.png")] == ["mine"]
