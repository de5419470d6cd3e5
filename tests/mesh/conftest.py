from importlib.util import find_spec

import pytest

from fracpde.mesh.formats.dispatch import read_here


@pytest.fixture
def in_process(monkeypatch):
    """Read files without starting a child process for each. test_read.py tests the child process."""
    monkeypatch.setattr("fracpde.mesh.formats.dispatch.read_isolated", read_here)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Where h5py has no wheel, skip the tests that turn out to need it."""
    try:
        return (yield)
    except Exception as error:
        if "h5py" in str(error) and not find_spec("h5py"):
            pytest.skip("h5py is not installed")
        raise
