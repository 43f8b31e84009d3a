"""The prices of single contracts."""

from collections.abc import Iterator
from dataclasses import replace

from riskbatch.report.blocks import PageSection
from riskbatch.report.formatting import counted, error_note
from riskbatch.report.grids import Field, grid
from riskbatch.report.sections.scenarios import side_by_side
from riskbatch.report.stored import Row, StoredRun, in_base, matching

_LISTED = 60
_CONTRACT, _PRICE = Field("contract_id", "Contract", "text"), Field("price", "Price", "loose")
_SPREAD, _EQUITY = Field("par_spread", "Par spread (bp)", "bp"), Field("equity_value", "Equity value")
_FIELDS = (
    _CONTRACT,
    Field("contract", "Kind", "text"),
    Field("model", "Model", "text"),
    _PRICE,
    _SPREAD,
    Field("yield_spread", "Yield spread (bp)", "bp"),
    Field("debt_value", "Debt value"),
    _EQUITY,
    Field("asset_volatility", "Asset volatility", "percent"),
    Field("equity_volatility", "Equity volatility", "percent"),
    Field("one_year_default_probability", "One-year PD", "percent"),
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
    blocks = [grid(title, _FIELDS, part) for title, part in tables.items() if part]
    for figure in (_PRICE, _SPREAD, _EQUITY):
        if quoted := [row for row in rows if row[figure.name] is not None]:
            blocks += side_by_side(run, "prices", figure, [_CONTRACT], quoted, matching())
    lead = f"{counted(total, 'contract')}, base case. {error_note(set())}"
    if len(rows) < total:
        counts = [Field("contract", "Kind", "text"), Field("rows", "Contracts", "count")]
        note = f"Below are the first {each} of each kind; the table prices has them all."
        blocks.insert(0, replace(grid("", counts, kinds, note), is_half=True))
    yield PageSection("contracts", "Contracts", blocks, lead)
