"""The prices of single contracts."""

from collections.abc import Iterator
from dataclasses import replace

from riskbatch.report.blocks import PageSection
from riskbatch.report.formatting import counted, error_note
from riskbatch.report.page_tables import PageColumn, page_table
from riskbatch.report.sections.scenarios import side_by_side
from riskbatch.storage.stored_run import Row, StoredRun, in_base, matching

_LISTED = 60
_CONTRACT, _PRICE = PageColumn("contract_id", "Contract", "text"), PageColumn("price", "Price", "loose")
_SPREAD, _EQUITY = PageColumn("par_spread", "Par spread (bp)", "bp"), PageColumn("equity_value", "Equity value")
_FIELDS = (
    _CONTRACT,
    PageColumn("contract", "Kind", "text"),
    PageColumn("model", "Model", "text"),
    _PRICE,
    _SPREAD,
    PageColumn("yield_spread", "Yield spread (bp)", "bp"),
    PageColumn("debt_value", "Debt value"),
    _EQUITY,
    PageColumn("asset_volatility", "Asset volatility", "percent"),
    PageColumn("equity_volatility", "Equity volatility", "percent"),
    PageColumn("one_year_default_probability", "One-year PD", "percent"),
)


def contract_sections(run: StoredRun) -> Iterator[PageSection]:
    """The section on contracts' prices, if the run has any."""
    kinds = sorted(run.sums("prices", in_base(), "contract"), key=lambda row: row["contract"])
    if not kinds:
        return
    each, total = max(_LISTED // len(kinds), 5), sum(kind["rows"] for kind in kinds)
    each = total if total <= _LISTED else each
    rows = [row for kind in kinds for row in run.first("prices", in_base(contract=kind["contract"]), each)[0]]
    # A buyout has figures that no other contract has.
    tables: dict[str, list[Row]] = {"Prices": [], "Buyouts": []}
    for row in rows:
        tables["Prices" if row["debt_value"] is None else "Buyouts"].append(row)
    blocks = [page_table(title, _FIELDS, part) for title, part in tables.items() if part]
    for figure in (_PRICE, _SPREAD, _EQUITY):
        if quoted := [row for row in rows if row[figure.name] is not None]:
            blocks += side_by_side(run, "prices", figure, [_CONTRACT], quoted, matching())
    lead = f"{counted(total, 'contract')}, base case. {error_note(set())}"
    if len(rows) < total:
        counts = [PageColumn("contract", "Kind", "text"), PageColumn("rows", "Contracts", "count")]
        note = f"Below are the first {each} of each kind; the table prices has them all."
        blocks.insert(0, replace(page_table("", counts, kinds, note), is_half=True))
    yield PageSection("contracts", "Contracts", blocks, lead)
