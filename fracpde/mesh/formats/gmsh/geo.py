"""Gmsh scripts, meshed by the optional gmsh module.

A case file must not run programs or write files, and a script could. So Gmsh never sees the user's file,
only a checked copy: without comments, with included scripts inlined, and with copies of the data it merges.
"""

import re
import shutil
import tempfile
from pathlib import Path

from fracpde.errors import InputError
from fracpde.mesh.formats.common.text import decode, load_text
from fracpde.mesh.formats.gmsh import msh
from fracpde.mesh.raw import RawMesh

_STRING = r""""[^"]*"|'[^']*'"""
_COMMENT_OR_STRING = re.compile(rf"{_STRING}|//[^\n]*|/\*.*?\*/", re.S)
_TOKEN = re.compile(
    rf"""(?P<output>Save\s*(?:{_STRING})\s*;|Exit\s*;)
    |(?P<loader>Include|Merge|ShapeFromFile\s*\()\s*(?P<file>{_STRING})(?P<end>\s*;)?
    |(?P<string>{_STRING})|\d+\.?\d*(?:[eE][-+]?\d+)?|(?P<word>[A-Za-z_]\w*)
    |(?P<stray>["'\0]|/\*)""",
    re.X | re.A,
)
_FORBIDDEN_WORD = re.compile(
    r"System|\w*SystemCall|OnelabRun|Solver|Plugin|ExternalProcess|CommandLine|Save|Print|Exit|Sleep"
    r"|CreateDir|\w*FileName|(Rename|Delete)File|Include|Merge|MergeWithBoundingBox|ShapeFromFile"
)
# The words that open a block, and those that Gmsh searches for to skip it.
_BLOCKS = {"If|Else": "EndIf|ElseIf|Else", "For": "EndFor", "Macro|Function": "Return"}
_DATA_SUFFIXES = (".step", ".stp", ".iges", ".igs", ".brep", ".stl", ".msh")
_DEEPEST_INCLUDE = 16


def read(path: Path) -> RawMesh:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        script = _checked_script(path, folder)
        _refuse_printing_to_files(script)
        _refuse_resuming_in_strings(script)
        (folder / "script.geo").write_text(script + "\n", encoding="utf-8")
        _run_gmsh(folder / "script.geo", folder / "mesh.msh")
        return msh.read(folder / "mesh.msh")


def _refusal(what: str) -> InputError:
    return InputError(
        f"the script uses {what}, which could run programs or reach other files. "
        "Remove that, or run gmsh yourself and give the .msh file."
    )


def _checked_script(path: Path, folder: Path, depth: int = 0) -> str:
    def checked(token: re.Match[str]) -> str:
        if token["output"]:
            return " "
        if token["loader"]:
            return _loaded(token, path.parent / token["file"][1:-1], folder, depth)
        if token["stray"]:
            raise InputError("the script is cut short or no text: a string or a comment has no end.")
        if token["word"] and _FORBIDDEN_WORD.fullmatch(token[0]):
            raise _refusal(token[0])
        return token[0]

    text = "\n".join(map(decode, load_text(path).split(b"\n")))
    # Line breaks stay, so that Gmsh's line numbers are the user's.
    text = _COMMENT_OR_STRING.sub(lambda m: m[0] if m[0][0] != "/" else " " + "\n" * m[0].count("\n"), text)
    return _TOKEN.sub(checked, text)


def _loaded(token: re.Match[str], path: Path, folder: Path, depth: int) -> str:
    """Return the replacement for a statement that loads `path`."""
    if not path.is_file():
        raise InputError(f"the script loads {token['file']}, which is missing. Keep that file beside it.")
    if token["loader"] == "Include" or path.suffix.lower() == ".geo":
        if depth == _DEEPEST_INCLUDE:
            raise InputError(f"the script {token['file']} includes itself. Remove that line.")
        return f" {_checked_script(path, folder, depth + 1)} "
    # Gmsh runs as a script any file that it does not recognise.
    suffix = path.suffix.lower()
    if suffix not in _DATA_SUFFIXES or (
        suffix == ".msh" and not path.read_bytes().startswith(b"$MeshFormat")
    ):
        raise _refusal(f"the file {token['file']}")
    copy = shutil.copyfile(path, folder / f"{len(list(folder.iterdir()))}{suffix}")
    return f'{token["loader"]} "{Path(copy).name}"{token["end"] or ""}'


def _refuse_printing_to_files(script: str) -> None:
    """Refuse a Printf whose arguments are followed by anything, since that can only name a file to write."""
    bare = re.sub(_STRING, '""', script)
    for call in re.finditer(r"Printf\b([^;]*)", bare):
        depth = 0
        for character in call[1].strip()[:-1]:
            depth += (character in "([") - (character in ")]")
            if depth <= 0:
                raise _refusal("Printf to a file")


def _refuse_resuming_in_strings(script: str) -> None:
    """Gmsh would take a string that has the last word of a skipped block for code from there on."""
    bare = re.sub(_STRING, '""', script)
    for opening, closing in _BLOCKS.items():
        for string in re.findall(_STRING, script) if re.search(rf"(?:{opening})\b", bare) else ():
            if re.search(rf"(?:{closing})\b", string):
                raise _refusal(f"a word that ends a block inside the string {string[:40]}")


def _run_gmsh(script: Path, output: Path) -> None:
    try:
        import gmsh
    except Exception as error:  # A broken installation raises exceptions of several kinds.
        raise InputError(
            f"a .geo file needs the gmsh module, which does not load ({error}). "
            "Install it with pip install gmsh, or run gmsh yourself and give the .msh file."
        ) from None
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(script))
        dimension = gmsh.model.getDimension()
        if dimension < 1:
            raise ValueError("it defines no curve, surface or volume")
        # A script that meshes, and perhaps refines, by itself keeps its mesh.
        if not len(gmsh.model.mesh.getElementTypes(dimension)):
            gmsh.model.mesh.generate(dimension)
        for option, value in (("MshFileVersion", 4.1), ("Binary", 1), ("PartitionSplitMeshFiles", 0)):
            gmsh.option.setNumber(f"Mesh.{option}", value)
        gmsh.write(str(output))
    except Exception as error:  # This is the only type that gmsh raises.
        cause = str(error).replace(f"'{script}', ", "").rstrip(".")
        raise InputError(f"Gmsh cannot mesh it: {cause}. Open it in Gmsh to mend it.") from None
    finally:
        gmsh.finalize()
