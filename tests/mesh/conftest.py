import pytest

from fracpde.mesh.formats.dispatch import read_here


@pytest.fixture
def in_process(monkeypatch):
    """Read files without starting a child process for each. test_read.py tests the child process."""
    monkeypatch.setattr("fracpde.mesh.formats.dispatch.read_isolated", read_here)
