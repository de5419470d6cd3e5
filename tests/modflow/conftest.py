import functools
import shutil

import pytest
from modflow_sites import unpack

import fracpde as fp


@pytest.fixture(scope="session")
def flows(tmp_path_factory):
    """The folder of the stored flow models, which no test may change."""
    pytest.importorskip("flopy")
    unpack(folder := tmp_path_factory.mktemp("flows"))
    return folder


@pytest.fixture(scope="session")
def site(flows):
    return functools.cache(lambda name: fp.read_modflow(flows / name))


@pytest.fixture
def copy(flows, tmp_path):
    return lambda name: shutil.copytree(flows / name, tmp_path / name)
