"""How much memory a run may take."""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

import psutil

from ..errors import InputError, check_positive
from ..ops.devices import explaining_gpu_memory

PROGRAM_BYTES = 550e6  # before any scan is read
_OWN_PROCESS = Path("/proc/self")
_LIMIT_FILES = MappingProxyType({"cgroup": "memory.limit_in_bytes", "cgroup2": "memory.max"})


class Limit(NamedTuple):
    """``source`` completes "the 8 GB of …" in a message."""

    size: float
    source: str


def shared_limit() -> Limit:
    """Bytes for all processes of the run together."""
    machine = Limit(psutil.virtual_memory().total, "this machine")
    return min(machine, Limit(min(_cgroup_limits(), default=math.inf), "this job or container (its cgroup)"))


def process_limit() -> Limit:
    """Bytes for one process."""
    return min([shared_limit(), *_ulimits()])


def allowed_memory(max_memory: float | None) -> Limit:
    """That of one process, unless ``max_memory`` gives it in gigabytes."""
    check_positive("max_memory", max_memory)
    return Limit(max_memory * 1e9, "--max-memory") if max_memory else process_limit()


def too_large(name: str, work: str, needed: float, limit: Limit, remedy: str) -> InputError:
    return InputError(
        f"{name}: {work} needs about {needed / 1e9:.3g} GB of memory, above the {limit.size / 1e9:.3g} GB of "
        f"{limit.source}; {remedy}"
    )


def check_fits(name: str, work: str, array_bytes: float, max_memory: float | None, remedy: str) -> None:
    """Refuse ``work`` on the file ``name`` before it runs out of memory."""
    limit = allowed_memory(max_memory)
    if PROGRAM_BYTES + array_bytes > limit.size:
        raise too_large(name, work, PROGRAM_BYTES + array_bytes, limit, remedy)


def is_out_of_memory(error: BaseException) -> bool:
    """PyTorch reports a failed allocation as a ``RuntimeError``."""
    phrases = ("can't allocate memory", "not enough memory", "out of memory")
    return isinstance(error, MemoryError) or (
        isinstance(error, RuntimeError) and any(phrase in str(error) for phrase in phrases)
    )


@contextmanager
def explaining_memory(remedy: str) -> Iterator[None]:
    """An estimate can be too low, and other programs can take what it counted on."""
    try:
        with explaining_gpu_memory(remedy):
            yield
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        raise InputError(f"the memory ran out; {remedy}") from error


def _ulimits() -> Iterator[Limit]:
    if sys.platform != "linux":  # Windows has none, and macOS does not enforce them
        return
    import resource

    used = psutil.Process().memory_info()
    # These count what is merely mapped too, which for PyTorch's libraries is much.
    for kind, mapped, name in ((resource.RLIMIT_AS, used.vms, "-v"), (resource.RLIMIT_DATA, used.data, "-d")):
        allowed = resource.getrlimit(kind)[0]
        if allowed != resource.RLIM_INFINITY:
            yield Limit(allowed - max(mapped - used.rss, 0), f"ulimit {name}, less what libraries have mapped")


def _cgroup_limits() -> Iterator[int]:
    """Those of this process's group and of all above it. Slurm limits the job, and runs its steps further down."""
    groups = {}
    for line in _text_of(_OWN_PROCESS / "cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = Path(group)
    for line in _text_of(_OWN_PROCESS / "mountinfo").splitlines():
        mount, _, system = line.partition(" - ")
        kind = system.partition(" ")[0]
        if kind not in groups:
            continue
        root, mount_point = map(Path, mount.split()[3:5])
        own = groups[kind].relative_to(root) if groups[kind].is_relative_to(root) else Path()
        for level in (own, *own.parents):
            limit = _text_of(mount_point / level / _LIMIT_FILES[kind]).strip()
            if limit.isdigit():
                yield int(limit)


def _text_of(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""
