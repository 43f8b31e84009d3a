"""Which loans the rows of a side table name, by `portfolio_id`, `obligor_id` and `loan_id`."""

from itertools import product

import numpy as np
import pyarrow as pa

from riskbatch.arrays import Flags, Integers
from riskbatch.tables.rows import Finding, Rows
from riskbatch.tables.schema import WHOLE_TABLE


def matching_loans(rows: Rows, loans: Rows, chosen: Flags, by_loan: Flags) -> tuple[Integers, Integers]:
    """The pairs of a chosen row and a loan with its obligor, its portfolio if it has one, and if asked its loan id."""
    pairs = [np.empty((2, 0), np.int64)]
    for with_portfolio, with_loan in product((False, True), repeat=2):
        is_key = {"obligor_id": True, "portfolio_id": with_portfolio, "loan_id": with_loan}
        keys = [key for key, is_used in is_key.items() if is_used]
        own = chosen & (rows.filled("portfolio_id") == with_portfolio) & (by_loan == with_loan)
        if own.any() and all(rows.has(key) and loans.has(key) for key in keys):
            left = rows.table.select(keys).append_column("row", pa.array(np.arange(len(rows)))).filter(own)
            right = loans.table.select(keys).append_column("loan", pa.array(np.arange(len(loans))))
            joined = left.join(right, keys, join_type="inner", use_threads=False)
            pairs.append(np.array([joined["row"].to_numpy(), joined["loan"].to_numpy()]))
    row, loan = np.concatenate(pairs, axis=1)
    return row, loan


def check_loan_ids(rows: Rows, loans: Rows, chosen: Flags) -> tuple[list[Finding], Finding]:
    """Errors for the chosen rows that name no loan, and a warning where only a portfolio lacks it.

    The batch looks through all shards for the ids of a row without a portfolio.
    """
    names_loan, count = rows.filled("loan_id"), len(rows)
    has_loan = np.bincount(matching_loans(rows, loans, chosen & names_loan, names_loan)[0], minlength=count) > 0
    row = matching_loans(rows, loans, chosen & ~has_loan, np.zeros(count, np.bool_))[0]
    has_obligor = has_loan | (np.bincount(row, minlength=count) > 0)
    lacking = chosen & names_loan & has_obligor & ~has_loan
    is_whole = loans.codes("portfolio_id")[1] == [WHOLE_TABLE]
    is_certain = rows.filled("portfolio_id") | is_whole | (not loans.has("loan_id"))
    unknown = chosen & ~has_obligor & (rows.filled("portfolio_id") | (not loans.has("obligor_id")))
    errors = [
        Finding(unknown, "obligor_id", "matches no row of obligors in its portfolio; correct it or remove the row"),
        Finding(lacking & is_certain, "loan_id", "is no loan of this obligor; correct it or remove the row"),
    ]
    reason = "is not among this obligor's loans in some portfolio, where the row is unused; give it a portfolio_id"
    return errors, Finding(lacking & ~is_certain, "loan_id", reason)
