"""`help()` is enough: every public name describes its arguments and its result, and has an example that runs.

The examples run in a folder that holds copies of cases/ and meshes/, as a clone of the repository does.
"""

import dataclasses
import doctest
import importlib
import inspect
import re
import shutil
from functools import cached_property
from pathlib import Path

import matplotlib
import pytest

import fracpde as fp
from fracpde.request import Options

ROOT = Path(__file__).parents[1]


def members(name, item):
    """Yield a public object, and each public method and property that it has."""
    yield name, item
    if inspect.isclass(item):
        for key, member in vars(item).items():
            if not key.startswith("_") and (inspect.isfunction(member) or is_property(member)):
                yield f"{name}.{key}", member


def is_property(item):
    return isinstance(item, property | cached_property)


TOP = {name: getattr(fp, name) for name in fp.__all__ if name != "stability"}
TOP |= {f"stability.{name}": getattr(fp.stability, name) for name in fp.stability.__all__}
PUBLIC = dict(pair for name, item in TOP.items() for pair in members(name, item))
SOURCES = [path for path in sorted((ROOT / "fracpde").rglob("*.py")) if b">>> " in path.read_bytes()]


def entries(item, heading):
    """The names that a section of a docstring describes."""
    section = re.search(rf"^{heading}:\n((?:    .*\n?)+)", inspect.getdoc(item), re.MULTILINE)
    return set(re.findall(r"^    \**(\w+)(?: \(.*?\))?: \S", section[1], re.MULTILINE)) if section else set()


def stored_attributes(kind):
    if dataclasses.is_dataclass(kind):
        return {field.name for field in dataclasses.fields(kind)}
    return set(re.findall(r"self\.([a-z]\w*)(?=[:,]| =)", inspect.getsource(kind.__init__)))


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_describes_its_arguments_its_result_and_an_example(name):
    item = PUBLIC[name]
    assert item.__doc__
    if is_property(item):
        return
    text = inspect.getdoc(item)
    assert re.search(r"^Example:\n(    >>> .*\n)*    >>> import fracpde as fp$", text, re.MULTILINE)
    if inspect.isclass(item) and issubclass(item, Exception):
        return
    if attributes := entries(item, "Attributes"):  # It is a result, which users do not construct.
        assert attributes == stored_attributes(item)
    else:
        assert entries(item, "Args") == set(inspect.signature(item).parameters) - {"self"}
    if inspect.isfunction(item):
        assert re.search(r"^(Returns|Yields):\n    \S", text, re.MULTILINE)


def test_solve_describes_each_of_its_keywords():
    assert entries(fp.solve, "Keyword Args") == set(Options.__annotations__)


def test_the_reference_page_lists_every_public_name():
    listed = re.findall(r"`fp\.([\w.]+)`", (ROOT / "docs/reference.md").read_text("utf-8"))
    assert set(TOP) <= set(listed)


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: path.relative_to(ROOT / "fracpde").as_posix())
def test_the_examples_run(path, tmp_path, monkeypatch):
    for folder in ("cases", "meshes"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("results"))
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for test in doctest.DocTestFinder().find(module):
        if "import fracpde as fp" in test.docstring:
            test.globs = {}  # A user who copies the example has none of the module's names.
        runner.run(test)
    assert runner.tries and not runner.failures
