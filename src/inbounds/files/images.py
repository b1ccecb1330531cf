"""Image files to uint8 arrays of shape (n, c, h, w), and back."""

import gzip
import io
import math
import tarfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageOps

from inbounds.errors import InboundsError
from inbounds.files.storage import atomic

PICTURES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".pgm", ".ppm")
ARCHIVES = (".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")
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


def read_idx(path: Path) -> np.ndarray:
    """An IDX file, as MNIST uses, gzipped or not."""
    try:
        raw = path.read_bytes()
        raw = gzip.decompress(raw) if raw[:2] == b"\x1f\x8b" else raw
        if len(raw) < 4 or raw[:2] != b"\0\0" or raw[2] not in _IDX_TYPES:
            raise ValueError("it does not start as one")
        shape = np.frombuffer(raw, ">u4", raw[3], offset=4)
        array = np.frombuffer(raw, _IDX_TYPES[raw[2]], offset=4 + 4 * raw[3]).reshape(shape)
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

    def wanted(name: str) -> bool:
        hidden = any(part.startswith((".", "__MACOSX")) for part in PurePosixPath(name).parts)
        return name.lower().endswith((*PICTURES, ".bin")) and not hidden

    if path.is_dir():
        names = (file.relative_to(path).as_posix() for file in path.rglob("*") if file.is_file())
        yield from ((name, (path / name).read_bytes()) for name in names if wanted(name))
    elif path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as zipped:
            yield from ((name, zipped.read(name)) for name in zipped.namelist() if wanted(name))
    else:
        with tarfile.open(path) as archive:
            for member in archive:
                if (
                    member.isfile()
                    and wanted(member.name)
                    and (file := archive.extractfile(member))
                ):
                    yield member.name, file.read()


def _picture(name: str, raw: bytes) -> np.ndarray:
    try:
        picture = ImageOps.exif_transpose(Image.open(io.BytesIO(raw)))
        if picture.mode.startswith("I"):  # 16 bits a pixel, which `convert` would clip
            return (np.asarray(picture) >> 8).astype(np.uint8)[None]
        if picture.has_transparency_data:
            white = Image.new("RGBA", picture.size, "white")
            picture = Image.alpha_composite(white, picture.convert("RGBA")).convert(
                "L" if picture.mode == "LA" else "RGB"
            )
        grey = picture.mode in ("1", "L", "F")
        return np.atleast_3d(np.asarray(picture.convert("L" if grey else "RGB"))).transpose(2, 0, 1)
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InboundsError(f"Cannot read the picture {name}. Repair or remove it.") from error


def read_images(path: Path) -> Images:
    """An IDX file, a CIFAR-10 binary file, or a folder or archive of pictures of one size."""
    if not path.exists():
        raise InboundsError(f"There is no file or folder {path}.")
    if path.is_file() and path.suffix.lower() == ".bin":
        return _cifar(str(path), path.read_bytes())
    if path.is_file() and not path.name.lower().endswith(ARCHIVES):
        array = read_idx(path)
        if array.ndim != 3:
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
    pixels = np.stack([np.broadcast_to(picture, shape) for picture in pictures.values()])
    return Images(pixels, np.array(folders) if len(set(folders)) > 1 else None)


def as_bytes(images: np.ndarray) -> np.ndarray:
    """For display: uint8 as it is, [0, 1] scaled up, and any other range stretched."""
    if images.dtype == np.uint8:
        return images
    low, high = min(0.0, float(images.min())), max(1.0, float(images.max()))
    return np.round(255 * (images.astype(float) - low) / (high - low)).astype(np.uint8)


def _rgb(images: np.ndarray) -> np.ndarray:
    channels = [0, 1, 2] if images.shape[1] >= 3 else [0, 0, 0]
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
