"""Quick refusal of work that cannot fit in this machine's memory."""

import ctypes
import os
import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from fracpde.errors import InputError

_ASSUMED_MEMORY = 16 * 2**30
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def machine_memory() -> int:
    """Return the bytes of physical memory, or the limit of a container, a job or `ulimit` if that is less."""
    return min([_physical_memory(), *_group_limits(), *_process_limits()])


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse `what` ("mesh.cells: 2e10 cells") if it needs more bytes than the machine has."""
    if needed > machine_memory():
        raise InputError(
            f"{what} would need about {min(needed, 1e300) / 1e9:.3g} GB of memory, "
            f"and this machine allows {machine_memory() / 1e9:.3g} GB. {remedy}"
        )


def _physical_memory() -> int:
    with suppress(AttributeError, ValueError, OSError):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(AttributeError, OSError):
        # Windows' MEMORYSTATUSEX has 64 bytes. It begins with that size, the load, and the physical memory.
        status = ctypes.create_string_buffer(struct.pack("<I", 64), 64)
        if ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.byref(status)):  # type: ignore[attr-defined]
            return int(struct.unpack_from("<IIQ", status)[2])
    return _ASSUMED_MEMORY


def _group_limits() -> Iterator[int]:
    """Yield the limits of this process's control group and of all above it, in both of Linux's layouts."""
    groups = {"": "/", "memory": "/"}
    with suppress(OSError, ValueError):
        for _, controllers, group in (line.split(":", 2) for line in _OWN_GROUPS.read_text().splitlines()):
            groups |= dict.fromkeys(controllers.split(","), group)
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = Path(groups[controller].lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # "max" stands for no limit.
                yield int((_GROUPS / controller / folder / name).read_text())


def _process_limits() -> list[int]:
    try:
        import resource
    except ImportError:
        return []
    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return [limit for limit in limits if limit > 0]  # No limit is -1, or a huge number.
