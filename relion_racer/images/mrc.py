"""MRC headers and data, read in bounded pieces.

Files are never mapped: a mapped file that shrinks kills the process before it can leave a marker.
"""

from __future__ import annotations

import os
import stat
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from io import BufferedReader
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
from mrcfile.dtypes import HEADER_DTYPE
from mrcfile.utils import dtype_from_mode, machine_stamp_from_byte_order, mode_from_dtype

from relion_racer.arrays import HostArray
from relion_racer.errors import UnreadableImageError
from relion_racer.files import atomically, writing

MAX_SIDE_PX = 32_768
HEADER_BYTES = HEADER_DTYPE.itemsize
_WRITER, _USABLE, _NOT_USABLE = "relion-racer", "Usable as a reference", "Do not use: "
"""The labels in a header. A map's second one goes with it, to a job that is given it."""
_PREFETCH_BYTES = 2**28
_PROBED_BYTES = 2**16
_HEADERS_AT_ONCE = 16  # a network file system answers many requests in the time of one
_REAL_MODES = (0, 1, 2, 6, 12)


@dataclass(frozen=True)
class ImageFile:
    """An MRC file whose header has been checked against its size."""

    path: str
    count: int
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    data_offset_bytes: int
    angpix: float | None
    stamp: tuple[int, int]
    """Size and time of change, by which a continued job knows that the file is the same."""
    handle: BufferedReader | None = field(default=None, repr=False, compare=False, kw_only=True)

    @property
    def identity(self) -> str:
        """Spelled out, since saved state holds digests of it."""
        return (
            f"ImageFile(path={self.path!a}, count={self.count}, shape={self.shape}, dtype={self.dtype!r}, "
            f"data_offset_bytes={self.data_offset_bytes}, angpix={self.angpix}, stamp={self.stamp})"
        )

    @contextmanager
    def opened(self) -> Iterator[ImageFile]:
        """The same file, held open. On a network file system each opening costs a round trip."""
        with ExitStack() as stack:
            try:
                handle = stack.enter_context(open(self.path, "rb"))
            except OSError as error:
                raise _unreadable(self.path, error) from error
            yield replace(self, handle=handle)

    def read_rows(self, first: int, count: int) -> HostArray:
        """`count` rows as float32. The rows of a stack are numbered through all its images."""
        rows = np.empty((count, self.shape[1]), self.dtype)
        try:
            with nullcontext(self.handle) if self.handle else open(self.path, "rb") as file:
                file.seek(self.data_offset_bytes + first * rows[0].nbytes)
                complete = file.readinto(rows.view(np.uint8).data) == rows.nbytes
        except OSError as error:
            raise _unreadable(self.path, error) from error
        if not complete:
            raise UnreadableImageError(f"{self.path} became shorter while it was read", "Restore the file")
        return rows.astype(np.float32, copy=False)

    def strip(self, first: int, count: int) -> ImageFile:
        """`count` rows of a micrograph, as an image of their own."""
        offset_bytes = self.data_offset_bytes + first * self.shape[1] * self.dtype.itemsize
        return replace(self, shape=(count, self.shape[1]), data_offset_bytes=offset_bytes)

    def read_images(self, indices: HostArray) -> HostArray:
        """The images with these indices, counted from 0, as (n, ny, nx) float32."""
        ny = self.shape[0]
        runs = np.split(indices, np.flatnonzero(np.diff(indices) != 1) + 1)
        rows = [self.read_rows(int(run[0]) * ny, len(run) * ny) for run in runs]
        return (np.concatenate(rows) if len(rows) > 1 else rows[0]).reshape(-1, *self.shape)

    def prefetch(self) -> None:
        """Have the system start reading the file, so that the disk works while other images are computed."""
        with suppress(OSError, AttributeError), open(self.path, "rb") as file:  # macOS has no such advice
            os.posix_fadvise(file.fileno(), 0, _PREFETCH_BYTES, os.POSIX_FADV_WILLNEED)


def write_stack(path: Path, images: HostArray, angpix: float) -> None:
    """Write (n, ny, nx) images in mode 2, which every RELION reads."""
    _write(path, images, angpix, is_stack=True)


def stream_stack(
    path: Path, parts: Iterable[HostArray], size: tuple[int, int], dtype: np.dtype[Any], angpix: float
) -> None:
    """Write so many square images of this side as they come, whole or not at all. mrcfile would hold or map them."""
    (count, side_px), header = size, np.zeros((), HEADER_DTYPE)
    fields = {"nx": side_px, "ny": side_px, "nz": count, "mx": side_px, "my": side_px, "mz": 1, "mapc": 1, "mapr": 2}
    fields |= {"maps": 3, "mode": mode_from_dtype(dtype), "nversion": 20141, "nlabl": 1}
    fields |= {"dmax": -1, "dmean": -2, "rms": -1}  # the standard's marks for statistics that were not taken
    for name, value in fields.items():
        header[name] = value
    header["cella"], header["cellb"] = (side_px * angpix, side_px * angpix, angpix), (90, 90, 90)
    header["map"], header["machst"], header["label"][0] = b"MAP ", machine_stamp_from_byte_order(), _WRITER
    limit = float(np.finfo(dtype).max)
    with atomically(path, f".{os.getpid()}") as partial, partial.open("wb") as file:
        file.write(header.tobytes())
        file.writelines(np.clip(part, -limit, limit).astype(dtype, copy=False).data for part in parts)


def write_map(path: Path, density: HostArray, angpix: float, fault: str = "") -> None:
    """Write a (z, y, x) map likewise, with the reason why it should not be used, if there is one."""
    _write(path, density, angpix, _NOT_USABLE + fault if fault else _USABLE, is_stack=False)


def map_fault(header: Any) -> str | None:
    """That reason. None for a map of an earlier release, which did not record it."""
    writer, verdict = (label.decode("latin-1").strip() for label in header["label"][:2])
    if writer != _WRITER or verdict == _USABLE:
        return ""
    return verdict.removeprefix(_NOT_USABLE) if verdict.startswith(_NOT_USABLE) else None


def _write(path: Path, data: HostArray, angpix: float, *labels: str, is_stack: bool) -> None:
    with writing(path), mrcfile.new(path, np.asarray(data, np.float32), overwrite=True) as file:
        if is_stack:
            file.set_image_stack()
        file.voxel_size, file.header.nlabl = angpix, 1 + len(labels)
        file.header.label[: 1 + len(labels)] = _WRITER, *labels  # and not the time, so that equal runs give equal files


def open_images(paths: Sequence[str]) -> Iterator[ImageFile | UnreadableImageError]:
    """Each file, or what is wrong with it."""

    def attempt(path: str) -> ImageFile | UnreadableImageError:
        try:
            return open_image(path)
        except UnreadableImageError as error:
            return error

    pool = ThreadPoolExecutor(_HEADERS_AT_ONCE)
    try:
        yield from pool.map(attempt, paths)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def open_image(path: str) -> ImageFile:
    """Read and check a header. The map id and the machine stamp are ignored: many programs get them wrong."""
    # Not by mrcfile.open, which allocates up to 2 GB for the extended header that a TIFF or a damaged file claims.
    try:
        status = os.stat(path)
        if not stat.S_ISREG(status.st_mode):
            raise UnreadableImageError(f"{path} is not a file", "Correct the image's name")
        with open(path, "rb") as file:
            raw = file.read(HEADER_BYTES)
    except (OSError, ValueError) as error:
        raise _unreadable(path, error) from error
    if len(raw) < HEADER_BYTES:
        state = "too short for an MRC header" if raw else "empty"
        raise UnreadableImageError(f"{path} is {state}", "Restore the file")

    try:
        header, dtype = parse_header(raw)
    except ValueError:
        raise UnreadableImageError(
            f"{path} is not an MRC image of mode 0, 1, 2, 6 or 12", "Convert it to one"
        ) from None
    nx, ny, nz, extended_bytes = (int(header[name]) for name in ("nx", "ny", "nz", "nsymbt"))
    if max(nx, ny) > MAX_SIDE_PX:
        raise UnreadableImageError(f"{path} is {nx} x {ny} px, above the limit of {MAX_SIDE_PX:,} px a side", "Bin it")
    offset_bytes = HEADER_BYTES + extended_bytes
    claimed_bytes = offset_bytes + nx * ny * nz * dtype.itemsize
    if claimed_bytes > status.st_size:
        raise UnreadableImageError(
            f"{path} is truncated: its header claims {claimed_bytes:,} bytes and it holds {status.st_size:,}",
            "Restore the file",
        )
    angpix = float(header["cella"]["x"]) / int(header["mx"]) if header["mx"] > 0 else 0.0
    stamp = (status.st_size, status.st_mtime_ns)
    image = ImageFile(path, nz, (ny, nx), dtype, offset_bytes, angpix if 0 < angpix < np.inf else None, stamp)
    count = min(ny, _PROBED_BYTES // nx)
    is_unsigned = dtype == np.int8 and are_unsigned(image.read_rows((ny - count) // 2, count))
    return replace(image, dtype=np.dtype(np.uint8)) if is_unsigned else image


def are_unsigned(signed: HostArray) -> bool:
    """Mode 0 is signed, but many programs write it unsigned. Read wrongly, neighbouring pixels jump by 256."""
    return bool(np.square(np.diff(signed % 256)).sum() < np.square(np.diff(signed)).sum())


def parse_header(raw: bytes) -> tuple[Any, np.dtype[Any]]:
    """The header and the type of the data, or a ValueError. The wrong byte order multiplies sizes by 256 or more."""
    headers = {
        order: np.frombuffer(raw.ljust(HEADER_BYTES, b"\0"), HEADER_DTYPE.newbyteorder(order))[0] for order in "<>"
    }
    order = min(headers, key=lambda x: sum(int(headers[x][name]) % 2**32 for name in ("nx", "ny", "nz", "mode")))
    header = headers[order]
    if header["mode"] not in _REAL_MODES or min(header["nx"], header["ny"], header["nz"]) < 1 or header["nsymbt"] < 0:
        raise ValueError("it is not an MRC file of mode 0, 1, 2, 6 or 12")
    return header, dtype_from_mode(int(header["mode"])).newbyteorder(order)


def _unreadable(path: str, error: Exception) -> UnreadableImageError:
    cause = getattr(error, "strerror", None) or error
    return UnreadableImageError(
        f"{path} cannot be read ({cause})", "Run from the project directory, or restore the file"
    )
