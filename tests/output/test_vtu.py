"""Our VTU files, as VTK and meshio read them."""

import meshio
import numpy as np
import pytest
import pyvista

import fracpde as fp
from fracpde.output import vtu


# The 32 values of a field fill whole blocks of 64 bytes, and leave a part of one of 96.
@pytest.mark.parametrize("block_bytes", [64, 96, 2**20])
def test_both_readers_get_every_bit_back(tmp_path, monkeypatch, block_bytes):
    monkeypatch.setattr(vtu, "_BLOCK_BYTES", block_bytes)
    mesh, rng, path = fp.box([1, 2, 3], [3, 3, 1]), np.random.default_rng(0), tmp_path / "frame.vtu"
    writer = vtu.VtuWriter(mesh)
    for _ in range(2):
        fields = {'α "<&>': rng.normal(size=64)[::2], "flux": np.asfortranarray(rng.normal(size=(32, 3)))}
        writer.write(path, fields)
        grid = pyvista.read(path)
        for read in (grid, meshio.read(path)):
            assert np.array_equal(read.points, mesh.points)
            assert all(np.array_equal(read.point_data[name], values) for name, values in fields.items())
        assert np.array_equal(grid.cell_connectivity, mesh.cells.ravel())
        assert grid.volume == pytest.approx(6)
