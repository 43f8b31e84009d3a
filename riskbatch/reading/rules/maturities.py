"""Maturities that are dates, and those that have passed."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.errors import InputError, Problem
from riskbatch.reading.cast import blanked
from riskbatch.reading.dates import holds_dates
from riskbatch.reading.formats.cells import Cells
from riskbatch.reading.header_words import quoted
from riskbatch.reading.rules.tally import Tally
from riskbatch.reading.source import View
from riskbatch.tables.rows import Finding

_MEND = (
    'set overdue = "repaid" for this input to leave out such loans, '
    'or overdue = "open" if they run on without a maturity'
)


def with_dated_maturity(view: View, cells: Cells, headers: dict[str, str]) -> dict[str, str]:
    """The headers by our column, with a `maturity` that holds dates as `maturity_date`."""
    declared = (*view.schema.columns, *view.schema.switched_off)
    if "maturity" not in headers or all(column.name != "maturity_date" for column in declared):
        return headers
    header = headers["maturity"]
    if (
        header not in cells.table.column_names
        or "maturity" in view.layout.units
        or not holds_dates(cells.table[header], view.layout.date_format)
    ):
        return headers
    if view.schema.column("maturity_date") is None:
        reason = 'holds dates; set market.date to the day from which they count, or to "{as_of}"'
        reason += f"; if they are not meant, set ignore = [{quoted(header)}] for this input"
    elif "maturity_date" in headers:
        reason = f"holds dates, as does {headers['maturity_date']!r}; set ignore = [{quoted(header)}] for this input"
    else:
        return {"maturity_date" if name == "maturity" else name: header for name, header in headers.items()}
    raise InputError([Problem(reason, column=header)])


def settle_overdue(tally: Tally) -> None:
    """Applies `overdue` to the loans whose maturity has passed. Without that key such a date is an error."""
    view, columns, rule = tally.view, tally.conversion.columns, tally.view.layout.overdue
    passed = np.zeros(len(tally.counts), dtype=np.bool_)
    if view.schema.name != "obligors":
        return
    if "maturity_date" in columns and (today := view.job.valuation_date):
        passed |= pc.less_equal(columns["maturity_date"], today).fill_null(False).to_numpy()
        if rule is None and passed.any():
            tally.conversion.failures.append(
                Finding(passed, "maturity_date", f"is not after market.date, {today}; {_MEND}")
            )
    if "maturity" in tally.conversion.headers and "maturity" in columns:
        passed |= (no_time_left := columns["maturity"].to_numpy() <= 0)
        if rule is None and no_time_left.any():
            reason = f"is out of range; it must be above 0. If it has passed, {_MEND}"
            tally.conversion.failures.append(Finding(no_time_left, "maturity", reason))
            columns["maturity"] = blanked(pa.array(no_time_left), columns["maturity"])
    if rule == "repaid":
        tally.leave_out("overdue", passed)
    elif rule == "open" and (passed := passed & tally.counts).any():
        tally.log.change("overdue", "left open", int(passed.sum()), 0.0, float(np.nansum(tally.amounts()[passed])))
        # With no date left to repay by, the whole balance stays at risk.
        for name in columns.keys() & {"maturity", "maturity_date", "amortisation"}:
            columns[name] = blanked(pa.array(passed), columns[name])
