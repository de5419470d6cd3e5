"""What `mkdocs build` adds to the Markdown pages, so that the site needs no network.

The README becomes the home page, each linked file of the repository gets a page, the reference gets the
docstrings of the names that it mentions, and formulas become MathML.
"""

import html
import posixpath
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
LINK = re.compile(r"(?<=\]\()(?!https?:|#)[^)#\s]+")
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
# These classes are not exported, but users meet them inside a result.
PARTS_OF_RESULTS = {
    "Verification": ["studies.verification.Estimate", "studies.verification.Error"],
    "Fit": [
        "studies.fitting.report.result.FittedParameter",
        "studies.fitting.report.fitted_data.FittedData",
        "studies.fitting.report.prediction.Prediction",
    ],
    "Sweep": ["studies.sweeping.run.SweepRun"],
}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    linked: set[str] = set()
    root_pages = {file.name: file.name.lower() for file in ROOT.glob("*.md")} | {"README.md": "index.md"}

    def relink(text: str, folder: str) -> str:
        """Turn the links of a page in this folder of the repository into those of the site."""

        def target(link: re.Match[str]) -> str:
            path = posixpath.normpath(posixpath.join(folder, link[0]))
            if path in root_pages:
                return root_pages[path]
            if not path.startswith("docs/") and (ROOT / path).exists():
                linked.add(path)
                return f"files/{path}.md"
            return path.removeprefix("docs/")

        return LINK.sub(target, text)

    for page in files.documentation_pages():
        page.content_string = relink(page.content_string, "docs")
        if page.src_uri == "reference.md":
            page.content_string = "\n## ".join(map(with_docstrings, page.content_string.split("\n## ")))
    pages = {page: relink((ROOT / name).read_text("utf-8"), "") for name, page in root_pages.items()}
    for path in sorted(linked):
        pages[f"files/{path}.md"] = f"# {path}\n\n{listing(ROOT / path)}"
    for path, text in pages.items():
        files.append(File.generated(config, path, content=text))
    return files


def with_docstrings(section: str) -> str:
    """Append a directive of mkdocstrings for each name that the section mentions, as in `fp.solve`."""
    names = re.findall(r"`fp\.([\w.]+)`", section)
    names += [part for name in names for part in PARTS_OF_RESULTS.get(name, [])]
    return section + "".join(f"\n::: fracpde.{name}\n" for name in names)


def listing(path: Path) -> str:
    """Show a file, or the files of a folder, as Markdown."""
    if path.is_dir():
        return "".join(
            f"## {file.name}\n\n{listing(file)}" for file in sorted(path.iterdir()) if file.is_file()
        )
    return f"```{path.suffix[1:] or 'text'}\n{path.read_text('utf-8')}```\n\n"


def on_page_content(content: str, **_: object) -> str:
    def typeset(formula: re.Match[str]) -> str:
        return convert(html.unescape(formula[2]), display="block" if formula[1] == "div" else "inline")

    return FORMULA.sub(typeset, content)
