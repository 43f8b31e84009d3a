"""Progress on stderr: a bar on a terminal, and a line for each stage in a log, as text or JSON."""

import contextlib
import logging
import sys
import threading
import time
from collections.abc import Iterator

from riskbatch.batch.cluster.executor import Progress
from riskbatch.cli.terminal import Log, note
from riskbatch.kernels.jit.cache import log as kernel_log
from riskbatch.reading.formats.progress import reporting
from riskbatch.text import printable

_LINE_SECONDS = 30


class _Notes(Progress):
    def tell(self, event: str, message: str) -> None:
        """Writes the message to stderr."""
        note(message, event)


class _Lines(_Notes):
    """A thread writes the lines on progress, so that they come while a long task runs too."""

    def __init__(self, stack: contextlib.ExitStack) -> None:
        self._stage, self._total, self._done, self._began = "Starting", 0, 0, time.monotonic()
        self._file = ""
        self._lock, self._ended = threading.Lock(), threading.Event()
        writer = threading.Thread(target=self._keep_writing, daemon=True)
        writer.start()
        stack.callback(writer.join)
        stack.callback(self._ended.set)

    def start(self, stage: str, total: int) -> None:
        """Writes a line that names the stage. One without a total is mostly short, and shows only if it lasts."""
        with self._lock:
            self._stage, self._total, self._done, self._file = stage, total, 0, ""
            if total:
                note(f"{stage} ...", "stage", stage=stage, total=total)

    def advance(self, amount: int) -> None:
        """Counts it for the next line."""
        self._done += amount

    def show_rows(self, file_name: str, rows: int) -> None:
        """Keeps for the next line how far a slow file has been read."""
        self._file = f" ({rows:,} rows of {file_name})"

    def _keep_writing(self) -> None:
        while not self._ended.wait(_LINE_SECONDS):
            with self._lock:
                done, seconds = self._done, round(time.monotonic() - self._began)
                share = f": {done:,} of {self._total:,}" if self._total else ""
                line = f"{self._stage}{share}{self._file}, {seconds:,} s into the run"
                note(line, "progress", stage=self._stage, done=done, total=self._total, seconds=seconds)


class _Bar(_Notes):
    def __init__(self, stack: contextlib.ExitStack) -> None:
        from rich import progress
        from rich.console import Console

        columns = (progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeElapsedColumn())
        file = progress.TextColumn("{task.fields[file]}", markup=False)
        bar = progress.Progress("{task.description:9}", *columns, file, console=Console(stderr=True), transient=True)
        self._bar = stack.enter_context(bar)
        self._task = bar.add_task("Starting", total=None, file="")

    def start(self, stage: str, total: int) -> None:
        """Empties the bar, and names it after the stage."""
        self._bar.reset(self._task, description=stage, total=total, file="")

    def advance(self, amount: int) -> None:
        """Moves the bar on."""
        self._bar.advance(self._task, amount)

    def show_rows(self, file_name: str, rows: int) -> None:
        """Says beside the bar how far a slow file has been read."""
        self._bar.update(self._task, file=printable(f"{rows:,} rows of {file_name}", longest=60))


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
    with contextlib.ExitStack() as stack:
        kernel_log.setLevel(logging.INFO)
        kernel_log.addHandler(notice := _CompilingNotice())
        stack.callback(kernel_log.removeHandler, notice)
        # With a handler at the root, Dask adds none of its own.
        logging.root.addHandler(libraries := _LibraryLog(logging.WARNING))
        stack.callback(logging.root.removeHandler, libraries)
        logging.captureWarnings(True)
        stack.callback(logging.captureWarnings, False)
        progress = _Bar(stack) if sys.stderr.isatty() and not Log.as_json else _Lines(stack)
        stack.enter_context(reporting(progress.show_rows))
        yield progress
