"""The networks work in float32, whatever PyTorch's default dtype is when they are called."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from inbounds.training.threads import own_threads

_users: list[torch.dtype] = []


@contextmanager
def _default(dtype: torch.dtype) -> Iterator[None]:
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


@contextmanager
def entry_point() -> Iterator[None]:
    """For a public function: float32, and the library's own number of threads."""
    _users.append(torch.get_default_dtype())
    try:
        with _default(torch.float32), own_threads():
            yield
    finally:
        _users.pop()


def is_users_precision() -> bool:
    return not _users or _users[0] == torch.get_default_dtype()


@contextmanager
def users_precision() -> Iterator[None]:
    """For a call back into the user's code."""
    with _default(_users[0] if _users else torch.get_default_dtype()):
        yield
