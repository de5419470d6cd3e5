"""Every example in the README and the docs runs, and every link between them leads somewhere.

The blocks of a page run in order, in a folder that holds copies of cases/ and meshes/: Python in one
namespace, TOML with a [mesh] table as a case file, and the `fracpde` commands of shell blocks. A block
with a title is saved under that name, or with "add to" is appended there. One with the title "output" holds
lines that the commands before it must have printed.
"""

import re
import shlex
import shutil
import tomllib
from pathlib import Path

import matplotlib
import pytest
from runs import invoke

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(\w*)(?: title="(.*?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]\d+)?")


def commands(language, text, number):
    if language == "toml" and "mesh" in tomllib.loads(text):
        Path(f"example{number}.toml").write_text(text, encoding="utf-8")
        yield ["run", f"example{number}.toml", "--set", "output.mesh_error=false"]  # Checks double the time.
    if language == "sh":
        for command in re.split(r"&&|\n", text):
            if command.strip().startswith("fracpde "):
                yield shlex.split(command, comments=True)[1:]


def save(title, text):
    if title.endswith(".geo"):
        pytest.importorskip("gmsh", exc_type=(ImportError, OSError))
    with open(
        title.removeprefix("add to "), "a" if title.startswith("add to ") else "w", encoding="utf-8"
    ) as file:
        file.write(text)


def words_and_numbers(line):
    return NUMBER.sub("#", line).split(), [float(number) for number in NUMBER.findall(line)]


def assert_printed(shown, printed):
    """Another release of Gmsh or SciPy may change the figures a little."""
    lines = [words_and_numbers(line) for line in printed.splitlines()]
    for words, numbers in map(words_and_numbers, shown.splitlines()):
        assert (words, pytest.approx(numbers, rel=0.03)) in lines, printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    for folder in ("cases", "meshes"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("results"))
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    namespace, printed = {}, ""
    for number, (language, title, text) in enumerate(BLOCK.findall(page.read_text(encoding="utf-8"))):
        assert language in ("python", "toml", "sh", "text")
        if title == "output":
            assert_printed(text, printed)
            continue
        if title:
            save(title, text)
            continue
        if language == "python":
            exec(compile(text, f"{page.name}, block {number}", "exec"), namespace)
        for arguments in commands(language, text, number):
            result = invoke(*arguments)
            complaints = re.sub(
                r"(?m)^(Fitting|Sweep): .*\n", "", result.stderr
            )  # Slow ones log their progress.
            assert (result.exit_code, complaints) == (0, ""), arguments
            printed = result.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    prose = re.sub(r"`.*?`", "", BLOCK.sub("", page.read_text(encoding="utf-8")))
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", h.lower()).replace(" ", "-") for h in headings], anchor
