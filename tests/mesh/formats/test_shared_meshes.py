"""Other projects' files, where a folder of them lies beside the checkout. Its indexes hold the truth."""

import json
from pathlib import Path

import pytest
from mesh_samples import assert_measures, read_quietly, scaled

from fracpde.errors import InputError

FOLDER = Path(__file__).parents[4] / "shared" / "meshes"
ENTRIES = {
    index.parent / name: entry
    for index in sorted(FOLDER.glob("*/index.json"))
    for name, entry in json.loads(index.read_text()).items()
}
WARNINGS = {"curves_only41.msh": "Physical Surface", "saveall22.msh": "Mesh.SaveAll"}
# Groups that the files have and the indexes lack: a family's second group, and a node set on the surface.
UNLISTED = {"meshio_cylinder.med": "Side", "sfepy_abaqus_tet.inp": "NS1"}

pytestmark = [
    pytest.mark.usefixtures("in_process"),
    pytest.mark.parametrize("path", ENTRIES, ids=lambda path: path.name),
]


def test_measures_and_groups_are_true_and_survive_refine_and_scale(path):
    entry, mesh = ENTRIES[path], read_quietly(path)
    truth = {"measure": entry["measure"]} | {
        kind: {group["name"] or str(group["tag"]): group["measure"] for group in entry[kind]}
        for kind in ("regions", "boundaries")
    }
    if path.name in UNLISTED:
        del mesh.boundaries[UNLISTED[path.name]]
    tolerance = 1e-6 if mesh.degree == 1 else 1e-3
    assert mesh.dimension == entry["tdim"]
    assert_measures(mesh, truth, tolerance)
    assert_measures(mesh.scale(1e-3).refine(), scaled(truth, 1e-3, mesh.dimension), tolerance)
    expected = [True] if path.name in WARNINGS else []
    assert [WARNINGS.get(path.name, "none") in warning for warning in mesh.warnings] == expected


def test_a_file_that_is_cut_short_is_refused(path, tmp_path):
    data = path.read_bytes()
    for share in (0.1, 0.3, 0.5, 0.7):
        (tmp_path / path.name).write_bytes(data[: int(share * len(data))])
        with pytest.raises(InputError, match="cut short"):
            read_quietly(tmp_path / path.name)
