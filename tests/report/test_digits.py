"""No figure shows more digits than its error warrants, on the page or in the terminal."""

import math

import pyarrow as pa
import pytest

from riskbatch.cli.result_tables import show_figures
from riskbatch.report.formatting import MINUS
from riskbatch.report.page_tables import PageColumn, page_table
from riskbatch.tables.schema import Column
from tests.report.runs import Page, portfolio_tables, write_run


@pytest.mark.parametrize(
    ("value", "error", "on_page", "in_terminal"),
    [
        (2_656_925.4, 1745.0, "2,656,900 ± 1,700", "2,656,900 +- 1,700"),
        (2_656_925.4, 996.0, "2,656,900 ± 1,000", "2,656,900 +- 1,000"),
        (2_656_925.4, 12.0, "2,656,930", "2,656,930"),
        (2_656_925.4, 0.0, "2,656,925", "2,656,925"),
        (2_656_925.4, None, "2,656,925", "2,656,925"),
        (2_656_925.4, math.nan, "2,656,925", "2,656,925"),
        (12.34567, 1.234, "12.3 ± 1.2", "12.3 +- 1.2"),
        (-12.34567, 0.0234, f"{MINUS}12.35 ± 0.02", "-12.346 +- 0.023"),
        (-3.0, 520.0, "0 ± 520", "0 +- 520"),
        (1.2345e-9, 3.3e-10, "1.2e-9 ± 3.3e-10", "1.23e-09 +- 3.3e-10"),
        (math.inf, 1.0, "∞", "inf"),
    ],
)
def test_a_figure_ends_with_its_error(value, error, on_page, in_terminal, capsys):
    row = {"loss": value, "loss_error": error}
    [[cell]] = page_table("", [PageColumn("loss", "Loss")], [row]).rows
    assert f"{cell.text} {cell.error}".strip() == on_page
    show_figures("", pa.Table.from_pylist([row]), [Column("loss", "a loss", "money")])
    assert in_terminal in map(str.strip, capsys.readouterr().out.splitlines())


def test_tiles_and_shares_are_rounded_too(tmp_path):
    page = Page(write_run(tmp_path, **portfolio_tables(value_at_risk=23.456, value_at_risk_error=2.5)))
    assert page.row("99%")[1:3] == ["23.5 ± 2.5", "23%"]
    assert {"23.5", "23% of exposure"} < set(page.texts)
