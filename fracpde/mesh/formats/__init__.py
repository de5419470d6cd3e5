"""The readers of mesh files.

Each format is a module with a function `read(path) -> RawMesh`, and one line in `registry.FORMATS`.
A reader's errors and notes give the cause and the remedy; the caller adds the name of the file.
"""
