"""Where a result was computed, and with what."""

import contextlib
import datetime
import platform
from importlib import metadata
from pathlib import Path

import psutil
from threadpoolctl import threadpool_info

# Bytes in a kibibyte.
_KIB = 1024


def version(package: str) -> str:
    """The installed version of a package."""
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "unknown"


def processor() -> str:
    """The processor's model name."""
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def peak_bytes() -> int:
    """The process's largest resident size. On Linux, getrusage would count its parent's too."""
    with contextlib.suppress(OSError):
        return _KIB * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    try:
        import resource
    except ImportError:  # Windows
        memory = psutil.Process().memory_info()
        return int(getattr(memory, "peak_wset", memory.rss))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def provenance() -> dict[str, str | int]:
    """Package versions, BLAS, threads and processor."""
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    return {
        "created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "python": platform.python_version(),
        **{package: version(package) for package in ("ndre", "numpy", "scipy", "h5py")},
        "blas": ", ".join(sorted({f"{pool['internal_api']} {pool['version']}" for pool in pools})),
        "threads": max((pool["num_threads"] for pool in pools), default=1),
        "processor": processor(),
    }
