"""How much memory is left, so that what cannot fit is refused before it takes any."""

import math
import re
import sys
from pathlib import Path

import torch

from .errors import InputError

_SURELY_FITS = 2**26  # bytes; asking the system would cost more than making so little
_PROC, _GROUPS = Path("/proc"), Path("/sys/fs/cgroup")


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _sizes(path: Path) -> dict[str, int]:
    return {name: 1024 * int(size) for name, size in re.findall(r"^(\w+):\s+(\d+) kB", _text(path), re.M)}


def _group_limit() -> float:
    """Of a container or a batch job: the lowest of this process's control groups and those above them."""
    files = []
    for kind, path in re.findall(r"^\d+:(|memory):/(.*)", _text(_PROC / "self" / "cgroup"), re.M):
        name = "memory.limit_in_bytes" if kind else "memory.max"
        files += [_GROUPS / kind / group / name for group in (Path(path), *Path(path).parents)]
    return min((int(text) for text in map(_text, files) if text.strip().isdigit()), default=math.inf)


def memory_left(reserved: int = 0) -> float:
    """The most bytes that this process could still take. Only Linux tells.

    `reserved` bytes will be mapped and hardly touched, so they count only against `ulimit`.
    """
    system, own = _sizes(_PROC / "meminfo"), _sizes(_PROC / "self" / "status")
    if sys.platform != "linux" or "MemAvailable" not in system:
        return math.inf
    import resource

    left = [min(system["MemAvailable"], _group_limit() - own.get("RssAnon", 0)) + system.get("SwapFree", 0)]
    for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            left.append(limit - own.get(used, 0) - reserved)
    return max(0, min(left))


def _left_on(device: torch.device) -> float:
    if device.type != "cuda":
        return memory_left() if device.type == "cpu" else math.inf
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


def fitting(what: str, needed: int, remedy: str, device: torch.device | str = "cpu") -> None:
    if needed > _SURELY_FITS and needed > (left := _left_on(torch.device(device))):
        raise InputError(
            f"{what} needs at least {needed / 1e9:.3g} GB, and {left / 1e9:.3g} GB of memory are free; "
            f"{remedy}"
        )
