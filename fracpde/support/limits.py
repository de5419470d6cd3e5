"""Quick refusal of work that cannot fit in this machine's memory."""

import os
from contextlib import suppress
from pathlib import Path

from fracpde.errors import InputError

_ASSUMED_MEMORY = 16 * 2**30
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def machine_memory() -> int:
    """Bytes of physical memory, or the container's share if that is less."""
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        memory = _ASSUMED_MEMORY
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            memory = min(memory, int(Path(path).read_text()))
    return memory


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse `what` ("mesh.cells: 2e10 cells") if it needs more bytes than the machine has."""
    if needed > machine_memory():
        raise InputError(
            f"{what} would need about {min(needed, 1e300) / 1e9:.3g} GB of memory, "
            f"and this machine has {machine_memory() / 1e9:.3g} GB. {remedy}"
        )
