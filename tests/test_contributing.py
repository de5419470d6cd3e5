"""The examples of CONTRIBUTING.md extend a copy of the package, and the files that it names exist."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import fracpde as fp

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8")
BLOCK = re.compile(r'^```(\w*)(?: title="(.*?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)


def apply(diff, path):
    lines, source = diff.splitlines(keepends=True), path.read_text(encoding="utf-8")
    before, after = ("".join(line[1:] for line in lines if line[0] != other) for other in "+-")
    assert source.count(before) == 1, diff
    path.write_text(source.replace(before, after), encoding="utf-8")


def test_the_examples_extend_the_package(tmp_path):
    shutil.copytree(ROOT / "fracpde", tmp_path / "fracpde", ignore=shutil.ignore_patterns("*.nb?"))
    checks = []
    for language, title, text in BLOCK.findall(PAGE):
        if language == "diff":
            apply(text, tmp_path / title)
        elif title:
            (tmp_path / title).write_text(text, encoding="utf-8")
        elif language == "python":
            checks.append(text)
    assert len(checks) == 3
    command = [sys.executable, "-W", "error::UserWarning", "-c", "\n".join(checks)]
    subprocess.run(command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path)}, check=True)


def test_the_map_is_complete_and_true():
    paths = {
        path.relative_to(ROOT).as_posix() + "/" * path.is_dir()
        for folder in ("fracpde", "tests", "benchmarks")
        for path in [ROOT / folder, *(ROOT / folder).rglob("*")]
    }
    named = set(re.findall(r"`([\w/]+(?:\.py|/))`", BLOCK.sub("", PAGE)))
    assert not [name for name in named if not any(f"/{path}".endswith(f"/{name}") for path in paths)]
    top = {path.removeprefix("fracpde/") for path in paths if re.fullmatch(r"fracpde/\w+(\.py|/)", path)}
    assert top - named <= {"__main__.py", "__pycache__/", "version.py"}


def test_the_integrators_know_no_features_of_space():
    texts = [path.read_text("utf-8") for path in Path(fp.__file__).parent.glob("integrators/**/*.py")]
    assert not any(re.search(r"(?i)\bties\b|compartment|OdeSystem", text) for text in texts)
    assert 0 < sum("ranks." in text for text in texts) <= 8
