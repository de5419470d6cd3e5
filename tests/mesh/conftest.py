import pytest

from fracpde.mesh.formats.dispatch import read_here


@pytest.fixture
def in_process(monkeypatch):
    """Spare each file the start of a child process. test_read.py tests that way in."""
    monkeypatch.setattr("fracpde.mesh.read.read_isolated", read_here)
