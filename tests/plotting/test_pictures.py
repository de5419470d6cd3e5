from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from runs import decay, invoke, write_case

import fracpde as fp
from fracpde.output.text import file_stem
from fracpde.plotting import pictures
from fracpde.plotting.curves import plot_series
from fracpde.plotting.scene import View, make_scene, outlines

VIRIDIS = matplotlib.colormaps["viridis"]


def plot(mesh, values, *, name="u", limits=None, file=None, **view):
    subject = pictures.FieldFrames(name, np.zeros(1), values[None], limits)
    return pictures.plot_field(
        mesh, View.of(mesh, **view), subject, file, None if file else Figure().subplots()
    )


def colours_at(ax, places):
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    columns, rows = ax.transData.transform(places).round().astype(int).T
    return np.asarray(canvas.buffer_rgba())[-rows, columns, :3] / 255


@pytest.mark.parametrize("limits", [None, (2, 6)])
def test_a_flat_field_has_the_colour_of_its_value_at_each_place_even_within_a_cell(limits):
    mesh, places = fp.rectangle([4e-6, 2e-6], [1, 1]), np.array([(0.5, 0.2), (3.5, 0.3), (1, 1.8)])
    ax = plot(mesh, mesh.points @ [1e6, 3e6, 0], limits=limits)
    low, high = limits or (0, 10)
    expected = VIRIDIS((places @ [1, 3] - low) / (high - low))[:, :3]
    np.testing.assert_allclose(colours_at(ax, 1e-6 * places), expected, atol=0.03)


def test_the_edges_of_a_flat_mesh_and_those_between_its_regions_are_outlined():
    mesh = fp.rectangle([2, 1], [4, 2]).with_degree(2)
    is_low = mesh.points[mesh.cells, 1].mean(axis=1) < 0.5
    mesh = replace(mesh, regions={"low": np.flatnonzero(is_low), "high": np.flatnonzero(~is_low)})
    lengths = [
        np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1).sum() for ends in outlines(mesh, View.of(mesh))
    ]
    assert lengths == pytest.approx([6, 2])


@pytest.mark.parametrize("renderer", ["pyvista", "crashing"])
def test_a_solid_shows_its_values_on_the_skin_and_in_the_cut(tmp_path, monkeypatch, renderer):
    if renderer == "pyvista":
        monkeypatch.setattr(pictures, "paint", lambda *_: pytest.skip("no OpenGL"))
    else:
        (tmp_path / "crash.py").write_text("import os; os._exit(134)")
        monkeypatch.setattr("fracpde.plotting.render.__file__", str(tmp_path / "crash.py"))
    mesh = fp.box([1, 1, 1], [4, 4, 4])
    seen = np.array([(1, 0.2, 0.2), (0.2, 0.8, 1), (0.8, 0.8, 0.5), (0.5, 0.8, 0.8)])
    colours = colours_at(plot(mesh, mesh.points @ [1, 2, 3]), seen @ View.of(mesh).basis[:2].T)
    expected = VIRIDIS(seen @ [1, 2, 3] / 6)[:, :3]
    shade = (colours.sum(axis=1) / expected.sum(axis=1))[:, None]
    assert 0.6 < shade.min() < shade.max() < 1.01
    np.testing.assert_allclose(colours / shade, expected, atol=0.03)


@pytest.mark.parametrize(
    ("degree", "eye", "cut"), [(1, (1, 1, 1), True), (2, (-1, 2, -1), True), (1, (-1, -1, 1), False)]
)
def test_the_side_of_a_solid_that_faces_the_eye_is_whole_and_cut_open_to_the_centre(degree, eye, cut):
    mesh = fp.box([2, 4, 6], [3, 2, 2]).with_degree(degree)
    view = View.of(mesh, eye, cut)
    scene = make_scene(mesh, view, (mesh.points @ [1, 2, 3])[None])
    points = scene.points @ view.basis
    np.testing.assert_allclose(scene.values[0], points @ [1, 2, 3], atol=1e-4)
    assert (np.linalg.norm(points - [1, 2, 3], axis=1).min() < 1e-3) == cut
    assert ((points - [1, 2, 3]) * np.sign(eye) > 0.01).all(axis=1).any() != cut
    a, b, c = points[scene.cells].transpose(1, 0, 2)
    assert np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2 == pytest.approx(44, rel=1e-4)


@pytest.mark.parametrize(
    "options",
    [{"eye": (0, 0, 0)}, {"eye": (1, 2)}, {"limits": (1, 1)}, {"limits": "ab"}, {"limits": (-1e308, 1e308)}],
)
def test_a_bad_view_or_scale_is_named(options):
    mesh = fp.box([1, 1, 1], [1, 1, 1])
    with pytest.raises(fp.InputError, match=next(iter(options))):
        plot(mesh, mesh.points[:, 0], **options)


def test_a_constant_field_on_a_bent_line_with_an_odd_name_is_drawn(tmp_path):
    line = fp.interval(6.0, 12)
    x = line.points[:, 0]
    helix = replace(line, points=np.column_stack([np.cos(x), np.sin(x), x]))
    ax = plot(helix, np.ones(13), name=r"$\frac$ 水", file=tmp_path / "u.svg")
    assert len(ax.collections[0].get_segments()) == 12


def test_a_graph_of_degree_2_follows_its_parabola():
    mesh = fp.interval(1.0, 1).with_degree(2)
    x, u = np.concatenate(plot(mesh, mesh.points[:, 0] ** 2).collections[0].get_segments()).T
    assert len(np.unique(x)) > 3
    np.testing.assert_allclose(u, x**2, atol=1e-15)


def test_curves_are_scaled_neither_by_rounding_nor_by_the_first_inflow():
    t = np.r_[0, np.geomspace(1e-8, 1, 50)]
    series = {
        "t": t,
        "u:total": 2 + 1e-13 * t,
        "u:inflow:in": np.r_[0, t[1:] ** -0.5],
        "u:inflow:wall": 0 * t,
    }
    total, inflow = plot_series(series, ["u"], log_time=False, log_values=False).axes
    assert total.get_ylim() == pytest.approx((1.9, 2.1))
    assert 10 < inflow.get_ylim()[1] < 20
    assert len(inflow.lines) == 1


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


@pytest.mark.parametrize(("rows", "options"), [(0, []), (1, ["--log", "--animate"])])
def test_a_run_that_was_killed_at_its_start_can_be_drawn(tmp_path, rows, options):
    steps = fp.iterate(decay(), end=1, steps=4, output=tmp_path)
    next(steps)
    steps.close()
    lines = (tmp_path / "series.csv").read_bytes().splitlines(keepends=True)
    (tmp_path / "series.csv").write_bytes(b"".join(lines[: 1 + rows]) + b"0.25,0.")
    result = invoke("plot", tmp_path, *options)
    assert (result.exit_code, result.stderr) == (0, "")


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


def test_the_cut_through_a_solid_keeps_the_jump_at_an_interface():
    field = fp.Field(
        order=1, diffusivity=1, initial={"a": 1, "default": 3}, interfaces=[fp.Interface(("a", "default"), 3)]
    )
    solution = fp.solve(fp.Problem(fp.box(1, 4), {"u": field}, regions={"a": "x < 0.75"}), end=1, steps=1)
    scene = make_scene(solution.mesh, View.of(solution.mesh), solution["u"][-1:])
    assert np.ptp(scene.values[0][scene.cells], axis=1).max() < 1e-6 < np.ptp(scene.values)


def test_a_compartment_has_a_panel_of_its_own():
    series = {"t": np.arange(3.0), "u:total": np.ones(3), "bath": np.arange(3.0)}
    assert [ax.get_title() for ax in plot_series(series, ["u"], False, False).axes] == ["total of u", "bath"]
