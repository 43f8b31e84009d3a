"""The rows of one piece that still count, and what each rule did to them."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.arrays import Flags, Floats
from riskbatch.reading.convert import Conversion
from riskbatch.reading.read_log import ReadLog
from riskbatch.reading.source import View
from riskbatch.tables.schema import TableSchema

AMOUNTS = ("exposure", "amount")


def amount_column(schema: TableSchema) -> str | None:
    """The name of the column whose sum a tape may state and `check` reports; None if the table has none."""
    if schema.name == "schedules":  # Balances at several dates have no sum.
        return None
    return next((column.name for column in schema.columns if column.name in AMOUNTS and column.required), None)


@dataclass
class Tally:
    """What the rules work on. They add their problems to the conversion's."""

    view: View
    conversion: Conversion
    log: ReadLog
    counts: Flags
    """Whether each row still counts."""

    def amounts(self, *, weighted: bool = True) -> Floats:
        """Each row's amount, times its `count` if `weighted`; NaN if it has none."""
        columns, name = self.conversion.columns, amount_column(self.view.schema)
        if name is None or name not in columns:
            default = self.view.layout.defaults.get(name or "") if weighted else None
            return np.full(len(self.counts), default if isinstance(default, int | float) else np.nan)
        amounts = columns[name].to_numpy()
        return amounts * columns["count"].fill_null(1).to_numpy() if weighted and "count" in columns else amounts

    def leave_out(self, rule: str, rows: Flags, *, weighted: bool = True) -> None:
        """Stops counting the flagged rows, and logs those that did count under this rule."""
        if (rows := rows & self.counts).any():
            self.log.leave_out(rule, int(rows.sum()), float(np.nansum(self.amounts(weighted=weighted)[rows])))
            self.counts = self.counts & ~rows

    def log_counted(self, table: pa.Table) -> None:
        """Logs how the piece was read, and the sums of `table`, which holds the rows that count."""
        conversion, log = self.conversion, self.log
        log.forms.add(conversion.cells.form + ", decimal comma" * (conversion.mark == ","))
        log.skipped.update(conversion.cells.skipped)
        log.rows += len(table)
        for name, notes in conversion.notes.items():
            if notes or not self.view.schema.matrix:
                log.notes.setdefault(name, set()).update(notes)
        if self.view.schema.matrix:
            return
        for name, header in conversion.headers.items():
            log.headers.setdefault(name, set()).add(header)
        for name in conversion.columns:
            log.empty[name] += table[name].null_count
        if (name := amount_column(self.view.schema) or "") not in conversion.columns:
            return
        amounts = table[name]
        if "count" in conversion.columns:
            amounts = pc.multiply(amounts, table["count"].fill_null(1))
            log.notes.setdefault(name, set()).add("its total is weighted by count")
        log.sums.setdefault(name, []).append(pc.sum(amounts).as_py() or 0.0)
        if self.view.job.currency and "currency" in conversion.columns:
            pairs = pa.table({"code": table["currency"].fill_null("none"), "amount": amounts})
            for own in pairs.group_by("code", use_threads=False).aggregate([("amount", "sum")]).to_pylist():
                log.by_currency.setdefault(own["code"], []).append(own["amount_sum"] or 0.0)
