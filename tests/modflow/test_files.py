"""What is missing, damaged or not supported in a flow model is named, with its remedy."""

import re

import modflow_sites as sites
import numpy as np
import pytest

import fracpde as fp


def replace_in(path, old, new):
    text, count = re.subn(old, new, path.read_text(), flags=re.IGNORECASE)
    assert count
    path.write_text(text)


def rewrite_budget(folder, keep=lambda header: True):
    """Write the budget file again, with some of its records."""
    from flopy.utils import CellBudgetFile

    with CellBudgetFile(folder / "flow.cbc", precision="double") as file:
        headers, starts = file.recordarray, [*file.iposheader, None]
    whole = (folder / "flow.cbc").read_bytes()
    (folder / "flow.cbc").write_bytes(
        b"".join(whole[starts[k] : starts[k + 1]] for k, each in enumerate(headers) if keep(each))
    )


def test_the_centres_lie_on_the_map_where_flopy_puts_them(site, flows):
    from flopy.mf6.utils import MfGrdFile

    for name, file in (("layers", "flow.dis.grb"), ("quadtree", "flow.disv.grb")):
        grid = MfGrdFile(str(flows / name / file)).modelgrid
        x, y = (
            np.tile(np.ravel(each), grid.nlay)[grid.idomain.ravel() > 0]
            for each in (grid.xcellcenters, grid.ycellcenters)
        )
        assert site(name).points[:, :2] == pytest.approx(np.c_[x, y], abs=1e-6)
    assert site("quadtree").measure == pytest.approx(220 * 120 * 20)


def test_the_grid_and_the_budget_alone_serve(copy, site):
    folder = copy("layers")
    (folder / "mfsim.nam").unlink()
    assert fp.read_modflow(folder).fingerprint() == site("layers").fingerprint()


@pytest.mark.parametrize(
    ("keep", "message"),
    [
        (
            lambda header: b"SPDIS" not in header["text"],
            "lacks DATA-SPDIS. Add SAVE_SPECIFIC_DISCHARGE to .* NPF",
        ),
        (lambda header: b"DATA" not in header["text"], "Add SAVE_SPECIFIC_DISCHARGE and SAVE_SATURATION"),
        (lambda header: header["kper"] != 2, "no flow for period 2. Set SAVE BUDGET ALL"),
        (lambda header: header["kper"] < 6, "ends in period 5 at t = 500, and the simulation in period 6"),
        (
            lambda header: header["kper"] < 6 or b"RCH" not in header["text"],
            "cut short .*at t = 600 it lacks RCHA",
        ),
        (lambda header: False, "is empty. Add SAVE_FLOWS"),
    ],
)
def test_a_budget_that_lacks_something_names_the_option(copy, keep, message):
    rewrite_budget(folder := copy("unconfined"), keep)
    with pytest.raises(fp.InputError, match=message):
        fp.read_modflow(folder)


@pytest.mark.parametrize("name", ["flow.cbc", "flow.dis.grb"])
def test_a_file_that_is_cut_anywhere_is_refused(copy, name):
    folder = copy("advanced")
    whole = (folder / name).read_bytes()
    for size in [1, 40, *np.random.default_rng(0).integers(len(whole), size=8), len(whole) - 1]:
        (folder / name).write_bytes(whole[:size])
        with pytest.raises(fp.InputError, match=f"{name}: .*cut short"):
            fp.read_modflow(folder)


def test_the_files_of_different_models_are_refused(copy, flows):
    folder = copy("layers")
    (folder / "flow.cbc").write_bytes((flows / "solid" / "flow.cbc").read_bytes())
    with pytest.raises(fp.InputError, match="does not fit the grid file"):
        fp.read_modflow(folder)


def test_a_package_that_is_not_saved_is_refused_or_else_unbalances_the_budget(copy):
    rewrite_budget(folder := copy("quadtree"), lambda header: b"WEL" not in header["text"])
    with pytest.warns(fp.FracpdeWarning, match=r"does not balance.* most of all cell \(2, "):
        mesh = fp.read_modflow(folder)
    series = fp.solve(sites.plume(mesh, initial=1), end=1e-3).series
    assert series["c:inflow:imbalance"][0] == pytest.approx(-20)
    replace_in(folder / "flow.nam", "SAVE_FLOWS", "")
    with pytest.raises(fp.InputError, match=r"lacks the flows of a package of the type WEL\. Add SAVE_FLOWS"):
        fp.read_modflow(folder)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("flow.nam", "DIS6", "DISU6", "a DISU grid is not supported"),
        ("flow.oc", "BUDGET +FILEOUT.*", "", "writes no budget file. .*BUDGET FILEOUT"),
        ("flow.oc", "flow.cbc", "'other name.cbc'", "other name.cbc: .*Run mf6"),
        ("flow.dis", "BEGIN options", "BEGIN options\n nogrb # saves time", "NOGRB"),
        (
            "mfsim.nam",
            "END models",
            "gwf6 b.nam inset\nEND models",
            "flow, inset. Choose one with mesh.model",
        ),
        ("mfsim.nam", "END exchanges", "GWF6-GWF6 a.exg FLOW inset\nEND exchanges", "GWF-GWF exchange"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(copy, file, old, new, message):
    replace_in((folder := copy("layers")) / file, old, new)
    with pytest.raises(fp.InputError, match=message):
        fp.read_modflow(folder)


def test_a_budget_that_changes_after_it_was_read_is_refused(copy):
    mesh = fp.read_modflow(folder := copy("layers"))
    rewrite_budget(folder, lambda header: header["kper"] == 1)
    with pytest.raises(fp.InputError, match="changed since it was first read"):
        fp.solve(sites.plume(mesh))


@pytest.mark.skipif(not sites.HAS_PROGRAM, reason="mf6 is not installed")
def test_equal_steps_are_one_flow_and_unsaved_ones_draw_a_warning(tmp_path):
    sites.finished(sites.unconfined, tmp_path, steps=3)
    assert np.diff([0, *fp.read_modflow(tmp_path).budget.ends]) == pytest.approx([100, *[100 / 3] * 15])
    rewrite_budget(tmp_path, lambda header: header["kstp"] == 3)
    with pytest.warns(fp.FracpdeWarning, match="lacks some time steps of a transient period"):
        assert fp.read_modflow(tmp_path).budget.ends == pytest.approx(np.arange(100, 700, 100))


def test_arrays_come_from_files_lists_and_numpy(flows, tmp_path):
    (tmp_path / "zones.txt").write_text("# the first row\n6*1 6*2\n" + "3.0D0, " * 72)
    np.save(tmp_path / "all.npy", numbers := np.arange(252.0).reshape(3, 7, 12))
    arrays = {
        "zone": tmp_path / "zones.txt",
        "number": tmp_path / "all.npy",
        "mixed": [5, numbers[0], tmp_path / "zones.txt"],
    }
    data = fp.read_modflow(flows / "layers", "FLOW", arrays).cell_data
    layer, row, column = (data[key] - 1 for key in ("layer", "row", "column"))
    assert data["zone"] == pytest.approx(np.where(row, 3, 1 + column // 6))
    assert data["number"] == pytest.approx(numbers[layer, row, column])
    assert data["mixed"] == pytest.approx(np.choose(layer, [5, numbers[0, row, column], data["zone"]]))
    for wrong, message in (
        (numbers[0].T, "12 × 7 values"),
        ([1, 2], "each of 3 layers"),
        (numbers * np.nan, "nan in"),
    ):
        with pytest.raises(fp.InputError, match=message):
            fp.read_modflow(flows / "layers", arrays={"zone": wrong})
