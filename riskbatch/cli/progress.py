"""Progress on stderr: a bar on a terminal, and a line for each stage in a log, as text or JSON."""

import contextlib
import logging
import sys
import time
from collections.abc import Iterator

from riskbatch.batch.cluster.executor import Progress
from riskbatch.cli.terminal import Log, note

_LINE_SECONDS = 30


class _Notes(Progress):
    def tell(self, event: str, message: str) -> None:
        """Writes the message to stderr."""
        note(message, event)


class _Lines(_Notes):
    def start(self, stage: str, total: int) -> None:
        """Writes a line that names the stage."""
        self._stage, self._total, self._done, self._told = stage, total, 0, time.monotonic()
        note(f"{stage} ...", "stage", stage=stage, total=total)

    def advance(self, amount: int) -> None:
        """Writes how far the stage is, if the last line was long ago."""
        self._done += amount
        if time.monotonic() - self._told > _LINE_SECONDS:
            self._told = time.monotonic()
            line = f"{self._stage}: {self._done:,} of {self._total:,}"
            note(line, "progress", stage=self._stage, done=self._done, total=self._total)


class _Bar(_Notes):
    def __init__(self, stack: contextlib.ExitStack) -> None:
        from rich import progress
        from rich.console import Console

        columns = (progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeElapsedColumn())
        bar = progress.Progress("{task.description:9}", *columns, console=Console(stderr=True), transient=True)
        self._bar = stack.enter_context(bar)
        self._task = bar.add_task("Starting", total=None)

    def start(self, stage: str, total: int) -> None:
        """Empties the bar, and names it after the stage."""
        self._bar.reset(self._task, description=stage, total=total)

    def advance(self, amount: int) -> None:
        """Moves the bar on."""
        self._bar.advance(self._task, amount)


class _CompilingNotice(logging.Handler):
    """Each worker logs each kernel; the user hears of them once."""

    def __init__(self) -> None:
        super().__init__()
        self._told: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        """Writes the record in a user's words, unless they have been written before."""
        text = record.getMessage()
        if text.startswith("compiling kernel"):
            text = "Compiling kernels for this machine, which takes a while; later runs reuse them."
        elif "is not cached" in text:
            text = "warning: compiled kernels cannot be kept; set RISKBATCH_CACHE_DIR to a writable folder"
        if text not in self._told:
            self._told.add(text)
            note(text)


class _LibraryLog(logging.Handler):
    """Other libraries' warnings, in the form of our own lines and without secrets."""

    def emit(self, record: logging.LogRecord) -> None:
        """Writes the record as one line, unless it is ours."""
        if not record.name.startswith("riskbatch."):
            note(f"warning: {record.name}: {' '.join(record.getMessage().split())}", logger=record.name)


@contextlib.contextmanager
def terminal_progress() -> Iterator[Progress]:
    """A `Progress` that writes to stderr, where logs and warnings also go during the block."""
    log = logging.getLogger("riskbatch.kernels.jit.cache")
    with contextlib.ExitStack() as stack:
        log.setLevel(logging.INFO)
        log.addHandler(notice := _CompilingNotice())
        stack.callback(log.removeHandler, notice)
        # With a handler at the root, Dask adds none of its own.
        logging.root.addHandler(libraries := _LibraryLog(logging.WARNING))
        stack.callback(logging.root.removeHandler, libraries)
        logging.captureWarnings(True)
        stack.callback(logging.captureWarnings, False)
        yield _Bar(stack) if sys.stderr.isatty() and not Log.as_json else _Lines()
