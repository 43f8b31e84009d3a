"""`skip_rows`, `keep` and `drop`: rows by their numbers, or by their values in any of the file's columns."""

import contextlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.arrays import Flags
from riskbatch.errors import InputError, Problem
from riskbatch.reading.cast import WrongTypeError, cast_cells, plain_cells
from riskbatch.reading.dates import read_dates
from riskbatch.reading.formats.cells import Cells
from riskbatch.reading.header_words import folded
from riskbatch.reading.numerals import numerals, values_of
from riskbatch.reading.read_log import ReadLog
from riskbatch.reading.rules.tally import Tally, amount_column
from riskbatch.reading.source import Layout
from riskbatch.tables.checks import suggestion

_VALUES_SHOWN = 8


def skip_rows(cells: Cells, layout: Layout) -> Cells | None:
    """Takes the rows of `skip_rows` out of the cells, and returns them; None if there are none."""
    cells.faults = [fault for fault in cells.faults if fault.row not in layout.skip_rows]
    if not layout.skip_rows or not (is_skipped := np.isin(cells.rows, layout.skip_rows)).any():
        return None
    skipped = replace(cells)
    skipped.keep_only(is_skipped)
    cells.keep_only(~is_skipped)
    return skipped


def log_skipped(tally: Tally, skipped: Cells) -> None:
    """Logs the skipped rows, and warns of those with an amount: next month's file may have an obligor there."""
    conversion, amount = tally.conversion, 0.0
    if (header := conversion.headers.get(amount_column(tally.view.schema) or "")) in skipped.table.column_names:
        conversion.warnings += [
            Problem("holds an amount, and is left out by skip_rows", row=row, value=repr(cell)[:200])
            for row, cell in zip(skipped.rows.tolist(), skipped.table[header].to_pylist(), strict=True)
            if any(map(str.isdigit, str(cell)))
        ]
        with contextlib.suppress(WrongTypeError):
            texts = cast_cells(skipped.table[header], "number or word")[0]
            is_stored = np.full(len(texts), skipped.table[header].type != pa.string())
            written = numerals(texts, skipped.numeric.get(header or "", is_stored), is_money=True)
            amount = pc.sum(values_of(written, conversion.mark)).as_py() or 0.0
    tally.log.leave_out("skip_rows", len(skipped.rows), amount)


def header_named(key: str, headers: Sequence[str], read: Mapping[str, str], rule: str) -> str:
    """The header that a key of the job names: by its own spelling, or by our name for its column."""
    found = [h for h in headers if h == key] or [h for h in headers if folded(h) == folded(key)]
    if len(found) > 1:
        raise InputError([Problem("heads more than one column; rename one", column=key)])
    if not found and key not in read:
        reason = f"`{rule}` names this column, which the file lacks; {suggestion(key, filter(None, headers))}"
        raise InputError([Problem(reason, column=key)])
    return found[0] if found else read[key]


def unwanted_rows(tally: Tally, headers: Mapping[str, str]) -> dict[str, Flags]:
    """For `keep` and for `drop`, the rows that it leaves out. `headers` gives the column of each of their keys.

    A row stays if it has a listed value in every column of `keep`, and in no column of `drop`.
    """
    layout, unwanted = tally.view.layout, {}
    for rule, listed in (("keep", layout.keep), ("drop", layout.drop)):
        if found := [_holding(tally, rule, key, headers[key], values) for key, values in listed.items()]:
            unwanted[rule] = ~np.all(found, axis=0) if rule == "keep" else np.any(found, axis=0)
    return unwanted


def unmatched_values(layout: Layout, log: ReadLog, file: str) -> list[Problem]:
    """A warning for each value of `keep` and `drop` that no row of the whole input has."""
    return [
        Problem(f"no row has the value {value!r} that `{rule}` lists{_some_values(log, key)}", file, column=key)
        for rule, listed in (("keep", layout.keep), ("drop", layout.drop))
        for key, values in listed.items()
        for value in values
        if (rule, key, value) not in log.matched
    ]


def _some_values(log: ReadLog, key: str) -> str:
    seen = sorted(value for own, value in log.seen if own == key)
    return f"; its values include {', '.join(map(repr, seen[:_VALUES_SHOWN]))}" if seen else ""


def _holding(tally: Tally, rule: str, key: str, header: str, values: Sequence[str]) -> Flags:
    cells = tally.conversion.cells.table[header]
    try:
        texts = plain_cells(cells).cast(pa.string()).fill_null("")
    except pa.ArrowException:
        raise InputError(
            [Problem(f"is stored as {cells.type}, which `{rule}` cannot compare", column=header)]
        ) from None
    distinct = pc.unique(texts)
    places, spelt = pc.index_in(texts, distinct).to_numpy(), distinct.to_pylist()
    tally.log.seen.update((key, text[:40]) for text in spelt[:_VALUES_SHOWN] if text)
    labels = [_comparable(text) for text in spelt]
    days = _days(tally, header) if any(map(_as_day, values)) else None
    found = np.zeros(len(cells), dtype=np.bool_)
    for value in values:
        wanted = _comparable(value)
        own = np.array([label == wanted for label in labels], dtype=np.bool_)[places]
        if days is not None and (day := _as_day(value)):
            own |= pc.equal(days, day).fill_null(False).to_numpy()
        if own.any():
            tally.log.matched.add((rule, key, value))
        found |= own
    return found


def _comparable(text: str) -> str | Decimal:
    """Without case and spaces. 1.0 is 1, but 007 is an id."""
    text = "".join(folded(text).split())

    return Decimal(text) if re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", text) else text


def _as_day(value: str) -> date | None:
    with contextlib.suppress(ValueError):
        return date.fromisoformat(value) if re.fullmatch(r"\d{4}-\d\d-\d\d", value) else None
    return None


def _days(tally: Tally, header: str) -> pa.ChunkedArray | None:
    cells = tally.conversion.cells
    read = read_dates(cells.table[header], tally.view.layout.date_format)
    if read.question is not None:
        at, reason = read.question
        value = repr(str(cells.table[header][at]))
        raise InputError([Problem(reason, row=int(cells.rows[at]), column=header, value=value)])
    # A date that cannot be read might be the one that is meant.
    for failed, reason in read.failures:
        if (failed := failed & np.isfinite(tally.amounts())).any() and read.dates.null_count < len(read.dates):
            at = int(failed.argmax())
            value = repr(str(cells.table[header][at]))
            tally.conversion.warnings.append(Problem(reason, row=int(cells.rows[at]), column=header, value=value))
    with contextlib.suppress(WrongTypeError):
        return cast_cells(read.dates, "date")[0]
    return None
