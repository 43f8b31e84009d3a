"""Negative exposures: a residue of rounding, an overpaid loan, or protection that was bought."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.arrays import Flags, Floats
from riskbatch.errors import Problem
from riskbatch.reading.cast import blanked
from riskbatch.reading.read_log import ReadLog
from riskbatch.reading.rules.tally import Tally
from riskbatch.tables.rows import Finding, Rows

_RESIDUE, _RESIDUE_SHARE = 1e-6, 1e-9
"""A residue is below both: an amount, and a share of the largest exposure."""
_NEGATIVE = (
    'is out of range; it must be at least 0. Set negative = "zero" for this input to count such amounts as 0, '
    'or negative = "net" to set them off against the obligor\'s other loans'
)
_TERMS = ("maturity", "maturity_date", "amortisation", "payments_per_year", "interest_rate")


def settle_negatives(tally: Tally) -> None:
    """Counts residues as 0, and other negative exposures too if the job says so. `net` is left to `set_off`."""
    columns, rule = tally.conversion.columns, tally.view.layout.negative
    if tally.view.schema.name != "obligors" or "exposure" not in columns:
        return
    amounts = columns["exposure"].to_numpy()
    if not (negative := amounts < 0).any():
        return
    negative &= tally.counts & np.isfinite(amounts)
    residue = negative & (-amounts < min(_RESIDUE, _RESIDUE_SHARE * np.fmax.reduce(amounts)))
    name, zeroed = ("negative", negative) if rule == "zero" else ("residues", residue)
    if zeroed.any():
        amount = float(tally.amounts()[zeroed].sum())
        tally.log.change(name, "counted as 0", int(zeroed.sum()), -amount, amount)
        columns["exposure"] = pc.if_else(pa.array(zeroed), 0.0, columns["exposure"])
    if rule is None and "exposure" in tally.conversion.headers and (refused := negative & ~residue).any():
        tally.conversion.failures.append(Finding(refused, "exposure", _NEGATIVE))
        columns["exposure"] = blanked(pa.array(refused), columns["exposure"])


def set_off(rows: Rows, log: ReadLog) -> tuple[pa.Table, list[Problem], list[Problem]]:
    """The rows of a whole input with their negative exposures at 0, then the errors and the warnings.

    An obligor's other loans shrink in proportion. Their LGDs are scaled so that a default loses the sum of all its
    amounts times their own LGDs.
    """
    amounts = rows.numbers("exposure", 0.0)
    negative = np.isfinite(amounts) & (amounts < 0)
    if not negative.any():
        return rows.table, [], []
    pairs = rows.ranks("portfolio_id").places * (len(rows) + 1) + rows.ranks("obligor_id").places
    obligor = np.unique(pairs, return_inverse=True)[1]

    def summed(values: Floats | Flags) -> Floats:
        return np.bincount(obligor, values).astype(np.float64)[obligor]

    def differs(name: str) -> Flags:
        if not rows.has(name):
            return np.zeros(len(rows), dtype=np.bool_)
        codes = rows.cells(name).dictionary_encode().indices.fill_null(-1).to_numpy()
        return summed(codes != codes[np.unique(obligor, return_index=True)[1]][obligor]) > 0

    lgd = np.where(rows.filled("lgd"), rows.numbers("lgd"), 1 - rows.numbers("recovery"))
    is_netted, long = summed(negative) > 0, np.where(negative, 0.0, amounts)
    with np.errstate(divide="ignore", invalid="ignore"):
        share = (summed(amounts) / summed(long)).round(14)
        scale = (summed(amounts * lgd) / (share * summed(long * lgd))).round(12)
    has_own_lgd = is_netted & (share > 0) & (differs("lgd") | differs("recovery"))
    net_lgd = np.where(has_own_lgd & (lgd > 0), lgd * scale, lgd)
    is_short = negative & ~(share >= 0)
    is_unfit = summed(~negative & ~((net_lgd >= 0) & (net_lgd <= 1))) * has_own_lgd > 0
    is_unfit |= (share == 0) & (np.abs(summed(amounts * lgd)) > 1e-9 * summed(long))
    errors = [
        Finding(is_short, "exposure", 'leaves this obligor net short; remove it, or set negative = "zero" instead'),
        Finding(negative & ~is_short & is_unfit, "exposure", "leaves a net LGD outside 0 to 1; net it in the file"),
        *(
            Finding(negative & ~is_short & differs(name), name, "differs between amounts that are set off; net them")
            for name in ("currency", "count")
        ),
    ]
    other_terms = negative & np.any([differs(name) for name in _TERMS], axis=0)
    reason = "is set off in proportion against loans of other maturities or terms, and runs off as they do"
    table = _with(rows.table, "exposure", np.where(negative, 0.0, amounts * np.nan_to_num(share).clip(0)), is_netted)
    for name, values in (("lgd", net_lgd), ("recovery", 1 - net_lgd)):
        table = _with(table, name, values.clip(0, 1), has_own_lgd & ~negative & rows.filled(name))
    log.change("negative", "set off", int(negative.sum()), 0.0, float(amounts[negative].sum()))
    return table, rows.problems(errors), rows.problems([Finding(other_terms, "exposure", reason)])


def _with(table: pa.Table, name: str, values: Floats, rows: Flags) -> pa.Table:
    if not rows.any():
        return table
    return table.set_column(table.column_names.index(name), name, pc.if_else(pa.array(rows), values, table[name]))
