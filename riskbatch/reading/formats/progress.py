"""How far a slow decoder has come within one file."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

_LISTENER: ContextVar[Callable[[str, int], None] | None] = ContextVar("listener", default=None)


@contextlib.contextmanager
def reporting(listener: Callable[[str, int], None]) -> Iterator[None]:
    """Within it, this thread's decoders call `listener` now and then with a file's name and its rows so far."""
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)


def report_rows(file_name: str, rows: int) -> None:
    """Tells the listener, if there is one."""
    if listener := _LISTENER.get():
        listener(file_name, rows)
