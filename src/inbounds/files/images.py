"""Image files to arrays of shape (n, c, h, w), and back."""

import gzip
import io
import math
import tarfile
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageOps

from inbounds.domain.schema import MAX_IMAGE_SIDE
from inbounds.errors import InboundsError
from inbounds.files.storage import atomic

PICTURES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".pgm", ".ppm")
ARCHIVES = (".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")
MAX_BYTES, MAX_PICTURE_BYTES = 2**32, 2**26
DIM = 2**14  # 16-bit pictures that stay below this would be dark and coarse in 8 bits
_TIFF_BITS, _TIFF_FORMAT = 258, 339
_TIFF_SIGNED, _BYTE_BITS, _WORD_BITS = 2, 8, 32
_IDX_HEAD, _IDX_IMAGE_AXES = 4, 3
_RGB = [0, 1, 2]
CIFAR_RECORD = 1 + 3 * 32 * 32
_IDX_TYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}


class Images(NamedTuple):
    """`labels` come from a CIFAR-10 file, or from the folders that the pictures are in."""

    pixels: np.ndarray
    labels: np.ndarray | None = None


def is_image_source(path: Path) -> bool:
    name = path.name.lower()
    return path.is_dir() or name.endswith(
        (*ARCHIVES, ".bin", "ubyte", "ubyte.gz", ".idx", ".idx.gz")
    )


def _check_size(name: str, sides: Sequence[int]) -> None:
    if max(sides, default=0) > MAX_IMAGE_SIDE:
        raise InboundsError(
            f"{name} is {' by '.join(map(str, sides))} pixels; the limit is {MAX_IMAGE_SIDE} a side. "
            "Shrink the images."
        )


def read_idx(path: Path) -> np.ndarray:
    """An IDX file, as MNIST uses, gzipped or not."""
    try:
        with path.open("rb") as plain:
            file: Any = gzip.GzipFile(fileobj=plain) if plain.peek(2)[:2] == b"\x1f\x8b" else plain
            head = file.read(_IDX_HEAD)
            if len(head) < _IDX_HEAD or head[:2] != b"\0\0" or head[2] not in _IDX_TYPES:
                raise ValueError("it does not start as one")
            shape = np.frombuffer(file.read(4 * head[3]), ">u4").tolist()
            kind = np.dtype(_IDX_TYPES[head[2]])
            _check_size(str(path), shape[1:])
            if (size := math.prod(shape) * kind.itemsize) > MAX_BYTES:
                raise ValueError("it declares over 4 GiB")
            array = np.frombuffer(file.read(size + 1), kind).reshape(shape)
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise InboundsError(f"Cannot read {path} as a whole IDX file: {error}.") from error
    return array.astype(array.dtype.newbyteorder("="))


def _cifar(name: str, raw: bytes) -> Images:
    if not raw or len(raw) % CIFAR_RECORD:
        raise InboundsError(
            f"{name} is not a whole CIFAR-10 binary file of {CIFAR_RECORD}-byte records."
        )
    records = np.frombuffer(raw, np.uint8).reshape(-1, CIFAR_RECORD)
    return Images(records[:, 1:].reshape(-1, 3, 32, 32).copy(), records[:, 0].astype(int))


def _members(path: Path) -> Iterator[tuple[str, bytes]]:
    """The pictures and CIFAR-10 files in a folder or archive. Nothing is unpacked to disk."""

    def wanted(name: str, size: int) -> bool:
        hidden = any(part.startswith((".", "__MACOSX")) for part in PurePosixPath(name).parts)
        if hidden or not name.lower().endswith((*PICTURES, ".bin")):
            return False
        if size > (MAX_BYTES if name.lower().endswith(".bin") else MAX_PICTURE_BYTES):
            raise InboundsError(
                f"{name} takes {size >> 20:,} MiB, too much for a small picture. Shrink it."
            )
        return True

    if path.is_dir():
        names = (file.relative_to(path).as_posix() for file in path.rglob("*") if file.is_file())
        yield from (
            (name, (path / name).read_bytes())
            for name in names
            if wanted(name, (path / name).stat().st_size)
        )
    elif path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as zipped:
            yield from (
                (m.filename, zipped.read(m))
                for m in zipped.filelist
                if wanted(m.filename, m.file_size)
            )
    else:
        with tarfile.open(path) as archive:
            for member in archive:
                if (
                    member.isfile()
                    and wanted(member.name, member.size)
                    and (file := archive.extractfile(member))
                ):
                    yield member.name, file.read()


def _picture(name: str, raw: bytes) -> np.ndarray:
    try:
        with warnings.catch_warnings(action="ignore"):
            opened = Image.open(io.BytesIO(raw))  # which reads the header alone
        _check_size(name, opened.size)
        tags = getattr(opened, "tag_v2", {})
        signed = tags.get(_TIFF_FORMAT, (1,))[0] == _TIFF_SIGNED
        bits = tags.get(_TIFF_BITS, (0,))[0]
        picture = ImageOps.exif_transpose(opened)
        # `convert` would clip these.
        if picture.mode[0] in "IF" or (signed and picture.mode == "L"):
            levels = np.asarray(picture)[None]
            if picture.mode == "F" or signed:
                return (levels.view(np.int8) if picture.mode == "L" else levels).astype(np.float32)
            return (
                levels.view(np.uint32).astype(np.float32)
                if bits == _WORD_BITS
                else levels.astype(np.uint16)
            )
        if bits > _BYTE_BITS and np.asarray(picture.convert("RGB")).max() < DIM >> 8:
            raise InboundsError(
                f"{name} has {bits} bits a colour and uses few of them, so it would be read as black. "
                "Save the images with 8 bits, or as one .npy array."
            )
        if picture.has_transparency_data:
            white = Image.new("RGBA", picture.size, "white")
            picture = Image.alpha_composite(white, picture.convert("RGBA")).convert(
                "L" if picture.mode == "LA" else "RGB"
            )
        grey = picture.mode in ("1", "L")
        return np.atleast_3d(np.asarray(picture.convert("L" if grey else "RGB"))).transpose(2, 0, 1)
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InboundsError(f"Cannot read the picture {name}. Repair or remove it.") from error


def _stacked(pictures: dict[str, np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """uint8, unless that would lose the picture; deeper pixels then keep their values, as float32."""
    eight_bit = {picture.dtype == np.uint8: name for name, picture in pictures.items()}
    deep = [picture for picture in pictures.values() if picture.dtype != np.uint8]
    if all(each.dtype == np.uint16 for each in deep) and max(map(np.max, deep), default=DIM) >= DIM:
        layers = [
            each if each.dtype == np.uint8 else (each >> 8).astype(np.uint8)
            for each in pictures.values()
        ]
    elif len(eight_bit) > 1:
        raise InboundsError(
            f"{eight_bit[True]} has 8 bits a pixel, but {eight_bit[False]} has more. Save them all one way."
        )
    else:
        layers = [each.astype(np.float32) for each in deep]
    return np.stack([np.broadcast_to(layer, shape) for layer in layers])


def read_images(path: Path) -> Images:
    """An IDX file, a CIFAR-10 binary file, or a folder or archive of pictures of one size."""
    if not path.exists():
        raise InboundsError(f"There is no file or folder {path}.")
    if path.is_file() and path.suffix.lower() == ".bin":
        return _cifar(str(path), path.read_bytes())
    if path.is_file() and not path.name.lower().endswith(ARCHIVES):
        array = read_idx(path)
        if array.ndim != _IDX_IMAGE_AXES:
            raise InboundsError(f"{path} holds an array of shape {array.shape}, not images.")
        return Images(array[:, None])
    try:
        members = sorted(_members(path))
    except (
        OSError,
        EOFError,
        tarfile.TarError,
        zipfile.BadZipFile,
        zlib.error,
        RuntimeError,
    ) as error:
        raise InboundsError(f"Cannot read {path}: {error}") from error
    pictures = {
        name: _picture(name, raw) for name, raw in members if not name.lower().endswith(".bin")
    }
    if not members:
        raise InboundsError(f"{path} holds no pictures ({', '.join(PICTURES)}).")
    if not pictures:
        return Images(
            *map(np.concatenate, zip(*(_cifar(*member) for member in members), strict=True))
        )
    first, size = next((name, picture.shape[1:]) for name, picture in pictures.items())
    for name, picture in pictures.items():
        if picture.shape[1:] != size:
            raise InboundsError(
                f"{name} is {picture.shape[1:]} pixels but {first} is {size}. Resize them to one size."
            )
    shape = max(len(picture) for picture in pictures.values()), *size
    folders = [PurePosixPath(name).parent.name for name in pictures]
    return Images(_stacked(pictures, shape), np.array(folders) if len(set(folders)) > 1 else None)


def as_bytes(images: np.ndarray) -> np.ndarray:
    """For display: uint8 as it is, [0, 1] scaled up, and any other range stretched."""
    if images.dtype == np.uint8:
        return images
    low, high = min(0.0, float(images.min())), max(1.0, float(images.max()))
    return np.round(255 * (images.astype(float) - low) / (high - low)).astype(np.uint8)


def _rgb(images: np.ndarray) -> np.ndarray:
    channels = _RGB if images.shape[1] >= len(_RGB) else [0, 0, 0]
    return as_bytes(images)[:, channels].transpose(0, 2, 3, 1)


def contact_sheet(
    images: np.ndarray, marked: np.ndarray | None = None, columns: int = 0
) -> Image.Image:
    """A grid of the images, with a red frame round those that are `marked`."""
    count, _, height, width = images.shape
    columns = columns or math.ceil(count**0.5)
    cells = np.full((-(-count // columns) * columns, height + 4, width + 4, 3), 255, np.uint8)
    if marked is not None:
        cells[np.flatnonzero(marked)] = (220, 30, 30)
    cells[:count, 2:-2, 2:-2] = _rgb(images)
    grid = cells.reshape(-1, columns, *cells.shape[1:]).transpose(0, 2, 1, 3, 4)
    return Image.fromarray(grid.reshape(-1, columns * (width + 4), 3))


def write_pictures(batches: Iterable[np.ndarray], folder: Path) -> None:
    """One numbered PNG file an image."""
    if folder.is_dir() and any(folder.glob("*.png")):
        raise InboundsError(f"{folder} already holds PNG files. Choose an empty folder.")
    for number, image in enumerate(image for batch in batches for image in batch):
        if image.dtype != np.uint8 or len(image) not in (1, 3, 4):
            raise InboundsError(
                "PNG files hold uint8 images of 1, 3 or 4 channels. Write .npy instead."
            )
        with atomic(folder / f"{number:06}.png") as temporary:
            Image.fromarray(image[0] if len(image) == 1 else image.transpose(1, 2, 0)).save(
                temporary
            )
