"""Maturities that are dates, and those that have passed."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.arrays import Flags
from riskbatch.errors import InputError, Problem
from riskbatch.reading.cast import blanked
from riskbatch.reading.convert import Conversion
from riskbatch.reading.dates import holds_dates
from riskbatch.reading.formats.cells import Cells
from riskbatch.reading.headers import quoted
from riskbatch.reading.source import View
from riskbatch.tables.rows import Finding

_PASSED = (
    'is not after market.date, {date}; set overdue = "repaid" for this input to leave out such loans, '
    'or overdue = "open" if they run on without a maturity'
)


def with_dated_maturity(view: View, cells: Cells, headers: dict[str, str]) -> dict[str, str]:
    """The headers by our column, with a `maturity` that holds dates as `maturity_date`."""
    declared = (*view.schema.columns, *view.schema.switched_off)
    if "maturity" not in headers or all(column.name != "maturity_date" for column in declared):
        return headers
    header = headers["maturity"]
    if "maturity" in view.layout.units or not holds_dates(cells.table[header], view.layout.date_format):
        return headers
    if view.schema.column("maturity_date") is None:
        reason = 'holds dates; set market.date to the day from which they count, or to "{as_of}"'
    elif "maturity_date" in headers:
        reason = f"holds dates, as does {headers['maturity_date']!r}; set ignore = [{quoted(header)}] for this input"
    else:
        return {"maturity_date" if name == "maturity" else name: header for name, header in headers.items()}
    raise InputError([Problem(reason, column=header)])


def settle_overdue(view: View, conversion: Conversion, counted: Flags) -> Flags:
    """Applies `overdue` to the counted loans whose maturity has passed, and flags those that it leaves out."""
    columns, rule = conversion.columns, view.layout.overdue
    passed = np.zeros(len(counted), dtype=np.bool_)
    if view.schema.name != "obligors":
        return passed
    if "maturity_date" in columns and view.job.valuation_date:
        passed |= pc.less_equal(columns["maturity_date"], view.job.valuation_date).fill_null(False).to_numpy()
    if rule is None:
        if passed.any():
            conversion.failures.append(Finding(passed, "maturity_date", _PASSED.format(date=view.job.valuation_date)))
        return np.zeros_like(passed)
    if "maturity" in columns:
        passed |= columns["maturity"].to_numpy() <= 0
    passed &= counted
    if rule == "repaid":
        conversion.cells.skipped["overdue"] += int(passed.sum())
        return passed
    # With no date left to repay by, the whole balance stays at risk.
    for name in columns.keys() & {"maturity", "maturity_date", "amortisation"}:
        columns[name] = blanked(pa.array(passed), columns[name])
    return np.zeros_like(passed)
