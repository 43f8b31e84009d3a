"""The file report.html. Plotting is imported only when one is written."""

import os
from collections.abc import Iterable
from pathlib import Path

from riskbatch.errors import InputError, Problem
from riskbatch.storage.files import absolute, locate, store_errors_explained, without_secrets
from riskbatch.storage.load import COMPARISON
from riskbatch.storage.saving import replacing

REPORT = "report.html"
_SIGNATURE = b'<meta name="generator" content="riskbatch">'


@store_errors_explained()
def write_report(out: str | os.PathLike[str], portfolios: Iterable[str] = ()) -> str:
    """Write report.html into the results folder `out`, and return its path.

    The largest portfolios are shown in detail, and so are the portfolios or reserves named in `portfolios`.
    """
    from riskbatch.report.comparison.page import render_comparison
    from riskbatch.report.page import render
    from riskbatch.storage.stored_run import StoredRun

    run = StoredRun(absolute(os.fspath(out), Path.cwd()))
    require_room_for_report(run.url)
    asked = [portfolios] if isinstance(portfolios, str) else list(dict.fromkeys(portfolios))
    page = (render_comparison if COMPARISON in run.manifest else render)(run, asked)
    run.require_unchanged()
    with replacing(url := run.beside(REPORT)) as stream:
        stream.write(page.encode())
    return url


def has_report(url: str) -> bool:
    """Whether the folder holds a report that riskbatch wrote, and not a user's file of that name."""
    system, folder = locate(url)
    return system.isfile(path := f"{folder}/{REPORT}") and _SIGNATURE in system.cat_file(path, start=0, end=300)


def require_room_for_report(url: str) -> None:
    """Raises `InputError` if the report would replace a file that riskbatch did not write."""
    system, folder = locate(url)
    if system.exists(f"{folder}/{REPORT}") and not has_report(url):
        reason = f"its {REPORT} was not written by riskbatch, and the report would replace it; move it away"
        raise InputError([Problem(reason, file=without_secrets(url))])
