"""Text and tables for a terminal. Users' text stays text: no markup, and no control codes."""

import json
import re
import sys
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from typing import Any, TextIO

from riskbatch.errors import PROBLEMS_SHOWN, InputError
from riskbatch.text import printable

_NEVER_WRAPS = 1000
_SECRETS = re.compile(r"(?<=://)(?:[^/:\s]*:(?!\d+/)\S*@|[^/\s]*@)|(://[^\s?]*)\?[^\s/]*=[^\s'\"]*")
_LEVELS = {"error": "error", "warning": "warning", "rejected": "warning"}


class Log:
    """How the lines on stderr are written."""

    as_json = False


def _encodable(text: str, stream: TextIO) -> str:
    encoding = stream.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def say(line: str = "") -> None:
    """Prints a line of results on stdout."""
    print(_encodable(printable(line), sys.stdout), flush=True)


def note(line: str, event: str | None = None, **facts: Any) -> None:
    """Prints progress or a warning on stderr. The `event` and `facts` are for a log in JSON."""
    line = _scrubbed(line)
    if not Log.as_json:
        _write_line(printable(line))
        return
    opening = line.partition(":")[0]
    event = event or (opening if opening in _LEVELS else "note")
    record = {"time": datetime.now(UTC).isoformat(timespec="milliseconds"), "level": _LEVELS.get(event, "info")}
    facts = {key: _scrubbed(fact) if isinstance(fact, str) else fact for key, fact in facts.items() if fact is not None}
    _write_line(json.dumps(record | {"event": event, "message": printable(line)} | facts))


def _write_line(line: str) -> None:
    """In one piece, since several threads write."""
    print(f"{line}\n", end="", file=sys.stderr, flush=True)


def _scrubbed(text: str) -> str:
    """Libraries quote URLs in their errors, passwords and signatures included."""
    return _SECRETS.sub(lambda match: match[1] or "", text)


def complain(error: Exception) -> None:
    """Prints the error on stderr, an `InputError` with a line for each of its first problems."""
    if not isinstance(error, InputError):
        note(f"error: {error}")
        return
    if several := len(error.problems) != 1:
        note(f"error: {len(error.problems):,} problems")
    for problem in error.problems[:PROBLEMS_SHOWN]:
        note(f"  {problem}" if several else f"error: {problem}", "error", **asdict(problem))
    if len(error.problems) > PROBLEMS_SHOWN:
        note(f"  ... and {len(error.problems) - PROBLEMS_SHOWN:,} more", "error")


def show_grid(title: str, headers: Sequence[str], rows: Iterable[Sequence[str]], figures: Sequence[bool] = ()) -> None:
    """Prints rows of text under their headers, on stdout.

    `figures` marks the columns to align right. A grid with figures never wraps, so that none is cut short.
    """
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    console = Console(width=None if sys.stdout.isatty() and not figures else _NEVER_WRAPS)
    columns = [
        Column(Text(header), justify="right" if is_figure else "left", overflow="fold")
        for header, is_figure in zip(headers, figures or [False] * len(headers), strict=True)
    ]
    grid = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for row in rows:
        grid.add_row(*(Text(_encodable(printable(cell), sys.stdout)) for cell in row))
    if title:
        console.print(Text(_encodable(printable(title), sys.stdout), style="bold"), soft_wrap=True)
    console.print(grid)
    console.print()
