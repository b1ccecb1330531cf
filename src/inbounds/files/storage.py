"""Files that are whole or absent, and versioned safetensors files with a JSON header."""

import hashlib
import itertools
import json
import os
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from inbounds.errors import InboundsError

if TYPE_CHECKING:  # `status` and a queue's jobs write text, and start without PyTorch
    from torch import Tensor

PathLike = str | os.PathLike[str]


def _replace(temporary: Path, final: Path) -> None:
    """Windows refuses while a reader or a virus scanner has the file open, which is seldom for long."""
    for pause in (0.05, 0.25, 1.0):
        try:
            temporary.replace(final)
            return
        except PermissionError:
            time.sleep(pause)
    temporary.replace(final)


def sha256_of(file: Path) -> str:
    with file.open("rb") as opened:
        return hashlib.file_digest(opened, "sha256").hexdigest()


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """A temporary path that replaces `path` only if the block completes."""
    final = Path(os.path.realpath(path))
    temporary = final.with_name(f".{final.stem[:100]}.{secrets.token_hex(4)}.partial{final.suffix}")
    try:
        if Path(path).exists() and not Path(path).is_file():  # a device or a pipe is never replaced
            yield Path(path)
            return
        final.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        _replace(temporary, final)
    except OSError as error:
        raise InboundsError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        if temporary.is_file():
            temporary.unlink()


def digest(text: str, tensors: dict[str, "Tensor"]) -> str:
    import torch

    found = hashlib.sha256(text.encode())
    for name in sorted(tensors):
        found.update(tensors[name].flatten().view(torch.uint8).numpy().tobytes())
    return found.hexdigest()


def write_tensors(
    path: PathLike, kind: str, version: int, header: Any, tensors: dict[str, "Tensor"]
) -> None:
    import safetensors.torch
    import torch

    tensors = {
        k: v.detach().cpu().clone(memory_format=torch.contiguous_format) for k, v in tensors.items()
    }
    text = json.dumps(header)
    metadata = {
        "format": kind,
        "version": str(version),
        "header": text,
        "sha256": digest(text, tensors),
    }
    with atomic(path) as temporary:
        temporary.write_bytes(safetensors.torch.save(tensors, metadata))


def read_tensors(path: PathLike, kind: str, version: int) -> tuple[Any, dict[str, "Tensor"]]:
    """The header and tensors of a file of this `kind`, written at `version` or earlier."""
    import safetensors

    if not Path(path).is_file():
        raise InboundsError(f"There is no file {path}.")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != kind:
                raise InboundsError(f"{path} is a safetensors file, but not an {kind} file.")
            if int(metadata["version"]) > version:
                raise InboundsError(
                    f"{path} has format version {metadata['version']}, newer than the {version} "
                    "that this inbounds reads. Upgrade inbounds."
                )
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        if digest(metadata["header"], tensors) != metadata["sha256"]:
            raise ValueError("its checksum does not match")
        return json.loads(metadata["header"]), tensors
    except (safetensors.SafetensorError, OSError, ValueError, KeyError) as error:
        raise InboundsError(
            f"{path} is truncated, damaged or not an {kind} file ({error}). Copy or make it again."
        ) from error


def unused(path: Path) -> Path:
    """`path`, or the first like name that no file has: for a file that the user did not name."""
    names = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
    return next(name for name in itertools.chain([path], names) if not os.path.lexists(name))


def write_text(path: PathLike, text: str) -> None:
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
