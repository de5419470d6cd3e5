"""One reader a format: `read(path) -> RawMesh`.

A reader's errors and notes give the cause and the remedy; the caller adds the name of the file.
"""
