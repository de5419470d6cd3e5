"""A kernel runs whatever the state of numba's cache."""

import errno
import os
import runpy
import sys
from types import ModuleType

import numba
import pytest

import fracpde as fp
from fracpde.backends.compiled import jit


@pytest.fixture
def load(tmp_path, monkeypatch):
    """A function that defines a kernel afresh, as a new process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    source = tmp_path / "successor.py"
    source.write_text(
        "from fracpde.backends.compiled.jit import kernel\n@kernel\ndef f(x):\n    return x + 1\n"
    )
    return lambda: runpy.run_path(str(source), run_name="numba")["f"]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"], ids=["index", "code"])
@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: bytes(len(b))])
def test_a_damaged_cache_is_replaced(load, tmp_path, suffix, damage):
    assert load()(1) == 2
    (file,) = tmp_path.rglob(f"*.{suffix}")
    damaged = damage(file.read_bytes())
    file.write_bytes(damaged)
    assert load()(1) == 2
    assert file.read_bytes() != damaged


@pytest.mark.parametrize("refused", ["makedirs", "replace"], ids=["no folder", "full disk"])
def test_a_cache_that_cannot_be_written_is_done_without(load, tmp_path, monkeypatch, refused):
    def refuse(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, refused, refuse)
    jit._warn_of_cache.cache_clear()
    with pytest.warns(fp.FracpdeWarning, match="NUMBA_CACHE_DIR") as caught:
        successor = load()
        assert (successor(1), successor(0.5)) == (2, 1.5)
    assert len(caught) == 1
    assert not list(tmp_path.rglob("*.nb[ic]"))


def test_a_kernel_is_compiled_again_only_if_a_file_that_it_inlines_changes(load, tmp_path, monkeypatch):
    def define(name, text):
        module = ModuleType(f"fracpde.{name}")
        module.__file__ = str(tmp_path / f"{name}.py")
        (tmp_path / f"{name}.py").write_text(text)
        exec(text, vars(module))
        monkeypatch.setitem(sys.modules, module.__name__, module)

    start = "from fracpde.backends.compiled.jit import inlined, kernel\n"
    (tmp_path / "successor.py").write_text(
        start + "from fracpde.outer import g\n@kernel\ndef f(x):\n    return g(x)\n"
    )
    for increment, compilations in [(1, 1), (1, 1), (2, 2)]:
        define("inner", f"INCREMENT = {increment}\n")
        define("outer", start + "from fracpde.inner import INCREMENT\ng = inlined(lambda x: x + INCREMENT)\n")
        jit._digest_of_sources.cache_clear()
        assert load()(1) == 1 + increment
        assert len(list(tmp_path.rglob("*.nbc"))) == compilations
