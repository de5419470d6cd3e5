"""Every example in the README and the docs runs, and every link between them leads somewhere.

The blocks of a page run in order, in a folder that holds copies of cases/ and meshes/: Python in one
namespace, TOML with a [mesh] table as a case file, and the `fracpde` commands of shell blocks.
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
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def commands(language, text, number):
    if language == "toml" and "mesh" in tomllib.loads(text):
        Path(f"example{number}.toml").write_text(text, encoding="utf-8")
        yield ["run", f"example{number}.toml"]
    if language == "sh":
        for command in re.split(r"&&|\n", text):
            if command.strip().startswith("fracpde "):
                yield shlex.split(command, comments=True)[1:]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    for folder in ("cases", "meshes"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("results"))
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    namespace = {}
    for number, (language, text) in enumerate(BLOCK.findall(page.read_text(encoding="utf-8"))):
        assert language in ("python", "toml", "sh", "text")
        if language == "python":
            exec(compile(text, f"{page.name}, block {number}", "exec"), namespace)
        for arguments in commands(language, text, number):
            result = invoke(*arguments)
            complaints = re.sub(r"(?m)^Fitting: .*\n", "", result.stderr)  # A slow fit logs its progress.
            assert (result.exit_code, complaints) == (0, ""), arguments


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    prose = re.sub(r"`.*?`", "", BLOCK.sub("", page.read_text(encoding="utf-8")))
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", h.lower()).replace(" ", "-") for h in headings], anchor
