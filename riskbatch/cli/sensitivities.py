"""The largest sensitivities of a run, as the terminal shows them."""

from itertools import takewhile

import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.cli.result_tables import show_figures
from riskbatch.report.sections.sensitivities import largest_sensitivities
from riskbatch.storage.load import Results, Wanted, parts_of
from riskbatch.storage.write import BASE_SCENARIO
from riskbatch.tables.schema import WHOLE_TABLE, Column

_TRANCHES_SHOWN = 10
_HEADERS = {
    "spread_delta": ("spread +1 bp (bp)", 1e4),
    "jump_to_default": ("jump to default (%)", 100.0),
    "correlation_delta": ("correlation +0.01 (bp)", 1e4),
}


def show_sensitivities(results: Results, portfolios: list[str]) -> None:
    """Prints the base case's largest figure of each kind for the first tranches of these portfolios, if any."""
    if "sensitivities" not in results:
        return
    wanted = (pc.field("scenario") == BASE_SCENARIO) & pc.field("portfolio_id").isin(portfolios)
    parts = (part for part in parts_of(results, "sensitivities", Wanted(portfolios=portfolios)) if part.num_rows)
    of_base = takewhile(lambda part: part["scenario"][0].as_py() == BASE_SCENARIO, parts)  # which comes first
    tranches = largest_sensitivities((part.filter(wanted) for part in of_base), 1)
    if not tranches:
        return
    tranches.sort(key=lambda rows: portfolios.index(rows["portfolio_id"][0].as_py()))
    rows, title = pa.concat_tables(tranches[:_TRANCHES_SHOWN]), "Largest sensitivities of the upfronts"
    if len(tranches) > _TRANCHES_SHOWN:
        title += f" (the first {_TRANCHES_SHOWN} of {len(tranches):,} tranches)"
    ids = ["portfolio_id", "tranche_id", "obligor_id"][portfolios == [WHOLE_TABLE] :]
    cells, columns = {name: rows[name] for name in ids}, [Column(name, "", kind="text") for name in ids]
    for name, (header, scale) in _HEADERS.items():
        cells |= {header + end: pc.multiply(rows[name + end], scale) for end in ("", "_error")}
        columns.append(Column(header, ""))
    show_figures(title, pa.table(cells), columns)
