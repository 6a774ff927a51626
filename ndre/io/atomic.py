"""Files that appear whole or not at all."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]
#: The suffix of a file that is still being written.
SUFFIX = ".partial"


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Write under a temporary name, and rename only once every byte is on the disk."""
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}{SUFFIX}")
    try:
        with open(temporary, "xb") as file:
            _copy_permissions(target, temporary)  # before there is anything in it to read
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def _copy_permissions(old: Path, new: Path) -> None:
    """Give the `new` file the owner and permissions of the `old` one, if that exists."""
    if not old.exists():
        return
    status = old.stat()
    # Only root can give a file away, and some systems have no owners at all.
    if hasattr(os, "chown"):
        for user, group in (-1, status.st_gid), (status.st_uid, -1):
            with contextlib.suppress(OSError):
                os.chown(new, user, group)
    with contextlib.suppress(OSError):
        shutil.copystat(old, new)  # with access control lists, where it can
        os.utime(new)
