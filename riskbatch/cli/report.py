"""`riskbatch report` and `riskbatch export`, which work on a finished run."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from riskbatch.cli.terminal import note, say

Folder = Annotated[str, typer.Argument(metavar="DIR", help="The results folder of a finished run.")]
_SLOW_ROWS = 100_000


class Format(StrEnum):
    """The file formats of an export."""

    CSV = "csv"
    XLSX = "xlsx"


def report(
    folder: Folder,
    portfolios: Annotated[
        list[str] | None,
        typer.Option("--portfolio", metavar="ID", help="Show this portfolio in detail too; may be repeated."),
    ] = None,
) -> None:
    """Write DIR/report.html, one file that needs no network."""
    from riskbatch.report import write_report

    say_written(write_report(folder, portfolios or ()))


def export(
    folder: Folder,
    form: Annotated[Format, typer.Option("--format", help="A CSV file a table, or one workbook.")] = Format.CSV,
    tables: Annotated[
        list[str] | None, typer.Option("--table", metavar="NAME", help="Export only this table; may be repeated.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an earlier export.")] = False,
) -> None:
    """Write the result tables to DIR/export, as CSV or for Excel."""
    from riskbatch.report.export import chosen_tables, export_csv, export_workbook
    from riskbatch.storage.files import absolute
    from riskbatch.storage.stored_run import StoredRun

    run = StoredRun(absolute(folder, Path.cwd()))
    chosen = chosen_tables(run, tables or ())
    if form is Format.XLSX and (rows := sum(map(run.size, chosen))) > _SLOW_ROWS:
        note(f"Writing {rows:,} rows, which is slow in a workbook; --table chooses tables, and CSV is quick ...")
    exported = (export_csv if form is Format.CSV else export_workbook)(run, chosen, overwrite=overwrite)
    for remark in exported.remarks:
        note(f"note: {remark}")
    for url in exported.files:
        say_written(url)


def say_written(url: str) -> None:
    """Prints that the file was written, by its path from the working directory if it is below that."""
    from riskbatch.storage.files import without_secrets

    say(f"Wrote {Path(url).relative_to(Path.cwd()) if Path(url).is_relative_to(Path.cwd()) else without_secrets(url)}")
