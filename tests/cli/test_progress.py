import json
import threading

from riskbatch.cli import progress
from riskbatch.cli.terminal import Log
from riskbatch.reading.formats.progress import report_rows
from tests.batch.processes import until


def test_progress_is_logged_while_no_task_ends(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_LINE_SECONDS", 0.01)
    monkeypatch.setattr(Log, "as_json", True)
    threads, written = threading.active_count(), []
    with progress.terminal_progress() as lines:
        lines.start("Reading", 200)
        lines.advance(3)
        report_rows("book.xlsx", 5000)
        until(lambda: written.append(capsys.readouterr().err) or "".join(written).count("5,000 rows of book.xlsx") >= 3)
    last = json.loads("".join(written).splitlines()[-1])
    assert (last["event"], last["stage"], last["done"], last["total"]) == ("progress", "Reading", 3, 200)
    assert threading.active_count() <= threads


def test_the_bar_shows_a_files_name_as_text(monkeypatch, capsys):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setattr(Log, "as_json", False)
    with progress.terminal_progress() as bar:
        bar.start("Reading", 1)
        report_rows("[/b].xlsx", 5000)
    assert "5,000 rows of [/b].xlsx" in capsys.readouterr().err
