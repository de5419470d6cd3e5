"""Any number of ranks gives what one process does."""

import pickle
from functools import cache

import mpi_problems
import numpy as np
import pytest
from mpi_launch import mpiexec, needs_mpi

pytestmark = needs_mpi
alone = cache(mpi_problems.solved)


@pytest.fixture(scope="module", params=[1, 2, 3])
def shared(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    result = mpiexec(request.param, mpi_problems.__file__, folder, *mpi_problems.PROBLEMS)
    assert result.returncode == 0, result.stderr
    return request.param, folder


@pytest.mark.parametrize("name", mpi_problems.PROBLEMS)
def test_frames_and_series_agree_with_one_process(shared, name):
    ranks, folder = shared
    one, many = alone(name), pickle.loads((folder / name).read_bytes())
    assert not isinstance(many, Exception), many
    assert (one["ranks"], many["ranks"]) == (1, ranks)
    assert many["solver"] == ("krylov" if "krylov" in name else "direct")
    assert bool(many["basis_size"]) == ("projected" in name)
    np.testing.assert_array_equal(many["points"], one["points"])
    # Under a tolerance, a Krylov solve is only as accurate as Newton's method needs.
    accuracy = 1e-5 if name == "reacting-tolerance-krylov" else 1e-7
    np.testing.assert_allclose(many["frames"], one["frames"], rtol=0, atol=accuracy)
    assert list(many["series"]) == list(one["series"])
    assert [text.split(":")[0] for text in many["warnings"]] == [
        text.split(":")[0] for text in one["warnings"]
    ]
    rows = slice(None)
    if name == "projected":  # Equal entries decide by rounding at which nodes its error is measured.
        rows = [0, -1]
    else:
        assert many["steps"] == one["steps"]
    for column, values in one["series"].items():
        scale = max(np.abs(values).max(), 1)
        np.testing.assert_allclose(many["series"][column][rows], values[rows], rtol=0, atol=accuracy * scale)
    assert many["events"] == pytest.approx(one["events"], rel=accuracy)
    for field, norms in one["errors"].items():
        assert many["errors"][field] == pytest.approx(norms, rel=accuracy)
