"""Clear away what a killed run left behind, and nothing of a run that is alive."""

import fcntl
import shutil
import socket
from pathlib import Path
from typing import IO


def claim_folder(base: Path, partial_suffix: str) -> IO[str]:
    """Mark this process as alive for as long as the returned file stays open.

    Every Snakemake process here holds a shared lock on one file, which the kernel releases even
    after kill -9. Whoever can lock it exclusively is alone, so Snakemake's own locks are dead.
    """
    state = Path(".snakemake")
    state.mkdir(exist_ok=True)
    marker = (state / "ndre-alive").open("a+")
    locks, host = list(state.glob("locks/*")), socket.gethostname()
    try:
        fcntl.flock(marker, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        pass
    except OSError:  # this file system has no locks, so nothing can be known
        return marker
    else:
        marker.seek(0)
        # On some network file systems a lock is seen by its own host only.
        if not locks or marker.read() == host:
            marker.truncate(0)
            marker.write(host)
            marker.flush()
            if locks:
                _clear(state, base, partial_suffix)
    fcntl.flock(marker, fcntl.LOCK_SH)
    return marker


def _clear(state: Path, base: Path, partial_suffix: str) -> None:
    shutil.rmtree(state / "locks", ignore_errors=True)
    for folder in ("data/problems", "data/runs", "data/products", "figures"):
        for leftover in (base / folder).rglob(f".*{partial_suffix}"):
            leftover.unlink(missing_ok=True)
