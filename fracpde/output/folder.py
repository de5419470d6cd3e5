"""A locked folder in which fracpde changes only the files that it wrote."""

import errno
import os
import re
import sys
import time
import weakref
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import chain, count, takewhile
from pathlib import Path
from typing import BinaryIO

from fracpde.errors import InputError, warn

MANIFEST = "fracpde-files.txt"
_MANIFEST_TITLE = (
    b"# The files that fracpde wrote here, with a checksum of their first bytes. It touches no others.\n"
)
_ENTRY = re.compile(r"^(\w[\w.-]*) (\d{1,6}) (\d{1,10})$", re.MULTILINE | re.ASCII)
_UNFINISHED_NAME = re.compile(r"fracpde-unfinished-[0-9a-f]{8}\.tmp")
_SIGNED_BYTES = 256
_LOCK_ERRORS = (errno.EAGAIN, errno.EACCES, errno.EDEADLK)
_RETRY_SECONDS = (0.01, 0.03, 0.1, 0.2, *[0.5] * 20)
_OPEN_FOLDERS: "weakref.WeakSet[Folder]" = weakref.WeakSet()


class Folder:
    """Each file is listed in a manifest before it appears. The folder's lock is a lock on the manifest.

    Nothing is created before `create`, so that a refused run leaves no trace.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._manifest: BinaryIO | None = None
        self._signatures: dict[str, set[tuple[int, int]]] = {}
        self._held: set[str] = set()
        self._serial = int.from_bytes(os.urandom(4))
        if (path / MANIFEST).exists():
            self._open_manifest()

    def create(self) -> None:
        if self._manifest is None:
            self.path.mkdir(parents=True, exist_ok=True)
            self._open_manifest()
            if self._signatures:
                raise self._in_use()

    def close(self) -> None:
        if self._manifest is not None and sys.platform != "win32":
            import fcntl

            # Closing alone would leave the lock with any process that was forked meanwhile.
            with suppress(OSError):
                fcntl.flock(self._manifest, fcntl.LOCK_UN)
        self.detach()

    def detach(self) -> None:
        """Close the manifest, but leave the lock to other processes that share it."""
        if self._manifest is not None:
            self._manifest.close()
            self._manifest = None

    def own_files(self) -> list[str]:
        return [name for name in self._signatures if self.owns(name) and not _UNFINISHED_NAME.fullmatch(name)]

    def owns(self, name: str) -> bool:
        """Whether the file exists and still begins as we wrote it. A power cut may have emptied it."""
        path = self.path / name
        if name not in self._signatures or path.is_symlink() or not path.is_file():
            return False
        head = _head(path, _SIGNED_BYTES)
        return not head or any(zlib.crc32(head[:size]) == crc for size, crc in self._signatures[name])

    def is_foreign(self, name: str) -> bool:
        return os.path.lexists(self.path / name) and not self.owns(name)

    def require_free(self, names: Iterable[str]) -> None:
        for name in names:
            if self.is_foreign(name):
                raise self._foreign(name)

    def require_unheld(self, names: Iterable[str]) -> None:
        """Raise `OSError` if one of these files could not be replaced. Nothing changes."""
        for name in filter(self.owns, names):
            _with_retries(_probe, self.path / name)

    def write(
        self, name: str, writer: Callable[[Path], object], *, durable: bool = False, signed: bool = True
    ) -> Path:
        """Create or replace a file, all at once or not at all, and return its path; see `put_in_place`.

        A `durable` one survives a power cut. Unless it is `signed`, no checksum is recorded for it.
        """
        (unfinished,) = self.unfinished(1)
        try:
            writer(unfinished)
            return self.put_in_place(unfinished, name, durable=durable, signed=signed)
        except BaseException:
            with suppress(OSError):
                unfinished.unlink()
            raise

    def write_all(self, files: Mapping[str, str | Callable[[Path], object] | None]) -> None:
        """Write each text, or call each writer. Only then remove the earlier files that now have none."""
        for name, content in files.items():
            if content is not None:
                self.write(name, content if callable(content) else partial(_write_text, content))
        for name in (name for name, content in files.items() if content is None):
            try:
                self.remove([name])
            except OSError as error:
                warn(f"{self.path}: an outdated file stays, because {cause_of(error)}. Remove it.")

    def unfinished(self, count: int) -> list[Path]:
        """Return so many places at which files may be written before they get their names."""
        names = [f"fracpde-unfinished-{(self._serial + k) % 2**32:08x}.tmp" for k in range(count)]
        if names[0] not in self._signatures:
            self.remove(filter(_UNFINISHED_NAME.fullmatch, self._signatures))  # A killed run leaves some.
        for name in names:
            self._enter(name, b"")
        return [self.path / name for name in names]

    def put_in_place(
        self, unfinished: Path, name: str, *, durable: bool = False, signed: bool = True
    ) -> Path:
        """If the old file is held open or is not ours, the new one takes a name beside it, with a warning."""
        head = _head(unfinished, _SIGNED_BYTES if signed else 0)
        places = chain([name], _spare_names(name))
        place = next(place for place in places if self._replaces(unfinished, place, head, durable))
        if durable and sys.platform != "win32":
            with suppress(OSError):  # Some network file systems cannot do this for a folder.
                _sync(self.path, os.O_RDONLY)
        if place == name:
            with suppress(OSError):
                self.remove(takewhile(self._signatures.__contains__, _spare_names(name)))
        else:
            warn(
                f"{self.path / name}: another program holds this file open or has changed it, so the new "
                f"one is {place}. Close that program, and rename the new file."
            )
        return self.path / place

    def sync(self, names: Iterable[str]) -> None:
        """Bring these files, and the manifest that names them, from the system's cache to the disk."""
        assert self._manifest is not None
        for name in names:
            with suppress(FileNotFoundError, PermissionError):  # A viewer may have it open.
                _sync(self.path / name, os.O_RDWR)
        os.fsync(self._manifest.fileno())

    def remove(self, names: Iterable[str]) -> None:
        for name in names:
            if self.owns(name):
                _with_retries(os.unlink, self.path / name)

    def clear(self) -> None:
        """Remove all of our files, in the order in which they first appeared."""
        if self._manifest is not None:
            self.remove(self._signatures)
            self._signatures.clear()
            self._manifest.truncate(len(_MANIFEST_TITLE))

    def _replaces(self, unfinished: Path, name: str, head: bytes, durable: bool) -> bool:
        """Give the file this name, unless another file is in the way."""
        try:
            if self.is_foreign(name):
                return False
            self._enter(name, head)
            if durable:
                self.sync([unfinished.name])
            replace = os.replace if name in self._held else partial(_with_retries, os.replace)
            replace(unfinished, self.path / name)
        except OSError as error:
            if not (_is_held(error) and (self.path / name).exists()):
                raise
            self._held.add(name)  # A run must not wait for it at every step.
            return False
        return True

    def _enter(self, name: str, head: bytes) -> None:
        assert self._manifest is not None
        size, crc = len(head), zlib.crc32(head)
        if (size, crc) not in self._signatures.get(name, ()):
            append_whole(self._manifest, f"{name} {size} {crc}\n".encode())
            self._signatures.setdefault(name, set()).add((size, crc))

    def _open_manifest(self) -> None:
        self._manifest = manifest = (self.path / MANIFEST).open("a+b", buffering=0)
        _OPEN_FOLDERS.add(self)
        try:
            self._lock(manifest)
            manifest.seek(0)
            content = manifest.read()
            if not content:
                append_whole(manifest, _MANIFEST_TITLE)
            elif not content.startswith(_MANIFEST_TITLE):
                raise self._foreign(MANIFEST)
            elif not content.endswith(b"\n"):
                manifest.truncate(content.rindex(b"\n") + 1)
        except BaseException:
            self.close()
            raise
        for name, size, crc in _ENTRY.findall(content.decode("latin-1")):
            self._signatures.setdefault(name, set()).add((int(size), int(crc)))

    def _lock(self, manifest: BinaryIO) -> None:
        """Take a lock that the operating system drops when the file is closed or the process dies."""
        try:
            if sys.platform == "win32":
                import msvcrt

                manifest.seek(0)
                msvcrt.locking(manifest.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(manifest, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in _LOCK_ERRORS:
                raise self._in_use() from None
            warn(f"{self.path}: this file system has no locks. Start no second run in this folder meanwhile.")

    def _in_use(self) -> InputError:
        return InputError(
            f"{self.path}: another run is using this folder. "
            "Wait for it to end, or choose another folder with --output."
        )

    def _foreign(self, name: str) -> InputError:
        return InputError(
            f"{self.path / name}: fracpde did not write this file, or it was replaced since, so it will not "
            "be overwritten. Move it away, or choose another folder with --output."
        )


def _detach_all() -> None:
    for folder in _OPEN_FOLDERS:
        folder.detach()


if sys.platform != "win32":
    # A forked worker would otherwise hold the lock after the run was killed.
    os.register_at_fork(after_in_child=_detach_all)


def cause_of(error: OSError) -> str:
    """Say in plain words why a file or a folder cannot be changed."""
    path = Path(error.filename2 or error.filename or "")
    if _is_held(error) and os.path.isfile(path):
        return f"{path.name} is held open by another program, or protected"
    return os.strerror(error.errno) if error.errno else str(error)


def _is_held(error: OSError) -> bool:
    return isinstance(error, PermissionError) or error.errno == errno.EBUSY


def _probe(path: Path) -> None:
    os.replace(path, path)  # Windows refuses even this while the file is open.
    try:
        path.open("r+b").close()  # A Windows share that is mounted elsewhere refuses only this.
    except OSError as error:
        # Except on Windows, a file that is merely read-only can still be replaced.
        if sys.platform == "win32" or error.errno != errno.EACCES or os.access(path, os.W_OK):
            raise


def _spare_names(name: str) -> Iterator[str]:
    stem, ending = os.path.splitext(name)
    return (f"{stem}.new{number if number > 1 else ''}{ending}" for number in count(1))


def _write_text(text: str, path: Path) -> None:
    path.write_bytes(text.encode(errors="backslashreplace"))


def _with_retries(change: Callable[..., None], *paths: Path) -> None:
    """Windows refuses to replace or remove a file while a viewer or a virus scanner has it open."""
    for seconds in _RETRY_SECONDS:
        try:
            return change(*paths)
        except OSError as error:
            if not _is_held(error):
                raise
        time.sleep(seconds)
    return change(*paths)


def append_whole(file: BinaryIO, data: bytes) -> None:
    """Add all of `data` to an unbuffered file, or none of it."""
    size = file.seek(0, os.SEEK_END)
    try:
        rest = memoryview(data)
        while rest:
            rest = rest[file.write(rest) :]
    except BaseException:
        file.truncate(size)
        raise


def _head(path: Path, size: int) -> bytes:
    with path.open("rb") as file:
        return file.read(size)


def _sync(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
