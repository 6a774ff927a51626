"""The HDF5 container: its version, and how matrices and attributes are laid out in it."""

import contextlib
import errno
import io
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ndre.coefficients.functions import Varying
from ndre.errors import FileFormatError, TooLargeError
from ndre.io.atomic import PathLike, replacing
from ndre.linalg.checks import Array, is_complex
from ndre.linalg.diagonal import DiagonalPlusLowRank
from ndre.linalg.factorise import is_out_of_memory
from ndre.linalg.lowrank import LowRank
from ndre.linalg.machine import require_memory
from ndre.linalg.updated import SparsePlusLowRank

#: The format version that coefficients which vary in time need.
VARYING_VERSION = 2
#: The format version that complex matrices need.
COMPLEX_VERSION = 3
#: The newest format version that can be read. A file takes the lowest that can hold it.
FORMAT_VERSION = COMPLEX_VERSION
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# What h5py, and the classes that are built from its data, raise for a damaged file.
_READ_ERRORS = OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError, MemoryError
# Largest number of entries in an array that is stored without a checksum. A checksum needs chunks,
# whose index would be larger than such an array.
_LARGEST_WITHOUT_CHECKSUM = 256
# Each matrix that is made of parts: its class, and the attributes that hold them.
_COMPOUND: dict[str, tuple[type, tuple[str, ...]]] = {
    "diagonal_plus_low_rank": (DiagonalPlusLowRank, ("d", "U", "V")),
    "sparse_plus_low_rank": (SparsePlusLowRank, ("A", "U", "V")),
}


@contextlib.contextmanager
def create(path: PathLike, kind: str) -> Iterator[h5py.File]:
    """Build a file in memory, then write it at once: HDF5 itself copes badly with a full disk."""
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        file.attrs.update(format="ndre", format_version=1, kind=kind)
        yield file
    with replacing(path) as target:
        target.write(image.getbuffer())


def open_hdf5(path: PathLike) -> h5py.File:
    """Open any HDF5 file for reading, even if this process or another already has it open."""
    try:
        # Files are never changed in place, and HDF5's locks fail on some network file systems.
        return h5py.File(path, "r", locking=False)
    except OSError:
        # Within one process, HDF5 refuses to open a file with two settings for its lock.
        for locking in (None, True, "best-effort"):
            with contextlib.suppress(OSError):
                return h5py.File(path, "r", locking=locking)
        raise


@contextlib.contextmanager
def opened(path: PathLike, kind: str | None = None) -> Iterator[h5py.File]:
    """Open a file that ndre wrote; whatever is wrong with it becomes a FileFormatError.

    `kind` is "problem" or "solution", or None to accept either.
    """
    with Path(path).open("rb") as raw:  # a missing file or a folder has its own, clearer, error
        if not (_SIGNATURE.startswith(raw.read(len(_SIGNATURE))) or h5py.is_hdf5(path)):
            raise FileFormatError(f"{path} is not HDF5; expected a file that ndre.save wrote")
    try:
        with open_hdf5(path) as file:
            _check_header(file.attrs, path, kind)
            yield file
    except (FileFormatError, TooLargeError):
        raise
    except _READ_ERRORS as error:
        raise_if_system_error(error, path)
        raise FileFormatError(
            f"{path} is truncated or damaged ({error}); restore it, or make it again"
        ) from None


def raise_if_system_error(error: Exception, path: PathLike) -> None:
    """Raise if a read failed because of the machine (memory, permissions) and not the file."""
    code = getattr(error, "errno", None)
    reason = str(error).replace(str(path), "")
    if (
        code == errno.ENOMEM
        or isinstance(error, MemoryError)
        or _is_failed_allocation(error, reason)
    ):
        raise TooLargeError(f"memory ran out while reading {path}") from None
    if code not in (None, 0, errno.EINVAL):  # a seek to a nonsensical place is the file's fault
        raise error


def _is_failed_allocation(error: Exception, reason: str) -> bool:
    """Whether HDF5 ran out of memory. `reason` is the error's message without the file's name."""
    return isinstance(error, OSError | RuntimeError) and is_out_of_memory(RuntimeError(reason))


def _check_header(attrs: Mapping[str, Any], path: PathLike, kind: str | None) -> None:
    if str(attrs.get("format")) != "ndre" or "format_version" not in attrs:
        raise FileFormatError(
            f"{path} is an HDF5 file that ndre did not write; ndre solve reads matrices from it"
        )
    if attrs["format_version"] > FORMAT_VERSION:
        raise FileFormatError(
            f"{path} has format version {attrs['format_version']}, and this ndre reads up to "
            f"{FORMAT_VERSION}; upgrade ndre"
        )
    if kind is not None and attrs["kind"] != kind:
        found = attrs["kind"]
        raise FileFormatError(f"{path} holds a {found}, not a {kind}; use load_{found}")


def attributes(node: Any) -> dict[str, Any]:
    """A node's attributes as plain Python values."""
    return {k: v.item() if isinstance(v, np.generic) else v for k, v in node.attrs.items()}


class MatrixWriter:
    """Writes matrices. An array that several share is stored once, with hard links."""

    def __init__(self) -> None:
        self._written: dict[int, tuple[Array, h5py.Dataset]] = {}

    def array(self, group: h5py.Group, name: str, value: Array) -> None:
        if id(value) in self._written:
            group[name] = self._written[id(value)][1]
            return
        dataset = group.create_dataset(
            name, data=value, fletcher32=value.size > _LARGEST_WITHOUT_CHECKSUM
        )
        self._written[id(value)] = value, dataset

    def matrix(self, parent: h5py.Group, name: str, value: Any) -> None:
        if is_complex(value):
            require_version(parent, COMPLEX_VERSION)
        if isinstance(value, np.ndarray):
            self.array(parent, name, value)
            return
        if isinstance(value, Varying):
            self._samples(parent, name, value)
            return
        extra: dict[str, Any] = {}
        parts: tuple[str, ...]
        if isinstance(value, LowRank):
            kind, parts = "low_rank", ("V", "Y", "W")
            extra["orthonormal"] = int(value.orthonormal)
        elif sp.issparse(value):
            value = sp.csr_array(value)
            kind, parts, extra["shape"] = "csr", ("data", "indices", "indptr"), value.shape
        elif kinds := [kind for kind, (cls, _) in _COMPOUND.items() if isinstance(value, cls)]:
            kind, parts = kinds[0], _COMPOUND[kinds[0]][1]
        else:
            what = "a LinearOperator" if isinstance(value, LinearOperator) else "an Operator"
            raise ValueError(f"{name} is {what}, which cannot be saved; expected entries")
        group = parent.create_group(name)
        group.attrs.update(type=kind, **extra)
        for part in parts:
            self.matrix(group, part, getattr(value, part))

    def _samples(self, parent: h5py.Group, name: str, value: Varying) -> None:
        if (samples := value.samples) is None:
            raise ValueError(
                f"{name} is a function of t, and files hold no code; expected Varying.from_samples"
            )
        group = parent.create_group(name)
        require_version(group, VARYING_VERSION)
        group.attrs.update(type="samples", interpolation=samples.kind)
        self.array(group, "times", samples.times)
        if all(isinstance(matrix, np.ndarray) for matrix in samples.values):
            self.array(group, "values", np.array(samples.values))
            return
        for k, matrix in enumerate(samples.values):
            self.matrix(group.require_group("values"), str(k), matrix)


def require_version(node: h5py.Group, version: int) -> None:
    """Raise the format version of the node's file, so that older releases refuse it."""
    node.file.attrs["format_version"] = max(version, node.file.attrs["format_version"])


class MatrixReader:
    """Reads what `MatrixWriter` wrote. An array that was stored once is shared again."""

    def __init__(self) -> None:
        self._read: dict[Any, Array] = {}

    def array(self, dataset: h5py.Dataset) -> Array:
        if dataset.id not in self._read:
            require_memory(dataset.size, f"{dataset.name} in {dataset.file.filename}")
            self._read[dataset.id] = dataset[()]
        return self._read[dataset.id]

    def matrix(self, node: Any) -> Any:
        if isinstance(node, h5py.Dataset):
            return self.array(node)
        if node.attrs["type"] == "samples":
            times, values = self.array(node["times"]), node["values"]
            if isinstance(values, h5py.Dataset):
                values = self.array(values)
            else:
                values = [self.matrix(values[str(k)]) for k in range(len(times))]
            return Varying.from_samples(times, values, node.attrs["interpolation"])
        part, kind = {name: self.matrix(node[name]) for name in node}, node.attrs["type"]
        if kind == "low_rank":
            return LowRank.from_core(**part, orthonormal=bool(node.attrs["orthonormal"]))
        if kind in _COMPOUND:
            return _COMPOUND[kind][0](**part)
        if kind != "csr":
            raise FileFormatError(f"{node.file.filename} has a matrix of type {kind}; upgrade ndre")
        shape = tuple(node.attrs["shape"])
        matrix = sp.csr_array((part["data"], part["indices"], part["indptr"]), shape=shape)
        matrix.check_format()
        return matrix
