"""The joint default of pairs of firms."""

from collections.abc import Iterator, Sequence

from riskbatch.report.blocks import Block, PageSection
from riskbatch.report.canvas import as_chart
from riskbatch.report.charts import ChartAxis, Series, lines
from riskbatch.report.formatting import counted, excerpt
from riskbatch.report.page_tables import PageColumn, page_table
from riskbatch.report.sections.scenarios import side_by_side
from riskbatch.storage.stored_run import Row, StoredRun, in_base

_TABLE = "pair_defaults"
_LISTED, _CHARTED = 25, 6
_JOINT = PageColumn("joint_default_probability", "Both default", "percent")
_FIGURES = (
    PageColumn("first_default_probability", "First defaults", "percent"),
    PageColumn("second_default_probability", "Second defaults", "percent"),
    _JOINT,
    PageColumn("either_default_probability", "Either defaults", "percent"),
    PageColumn("default_correlation", "Default correlation", "number"),
)


def pair_sections(run: StoredRun, asked: Sequence[str]) -> Iterator[PageSection]:
    """The section on pairs, if the run has any: those of the portfolios `asked` for, and the likeliest to default."""
    order = [(_JOINT.name, "descending")]
    likeliest, total = run.first(_TABLE, in_base() & run.at_horizon, _LISTED, order)
    if not likeliest:
        return
    named, _ = run.first(_TABLE, in_base(portfolio_id=list(asked)) & run.at_horizon, _LISTED, order)
    rows = named + [row for row in likeliest if row not in named]
    keys = [PageColumn("pair_id", "Pair", "text")]
    if any(row["portfolio_id"] != "all" for row in rows):
        keys.insert(0, PageColumn("portfolio_id", "Portfolio", "text"))
    which = "asked for or likeliest to default together" if named else "likeliest to default together"
    blocks = [
        page_table("", [*keys, *_FIGURES], rows, excerpt(len(rows), total, which, _TABLE)),
        *_charts(run, rows[:_CHARTED], keys, total),
        *side_by_side(run, _TABLE, _JOINT._replace(header="Joint default"), keys, rows, run.at_horizon),
    ]
    yield PageSection("pairs", "Pairs", blocks, f"{counted(total, 'pair')}, base case at {counted(run.years, 'year')}.")


def _charts(run: StoredRun, rows: Sequence[Row], keys: Sequence[PageColumn], total: int) -> Iterator[Block]:
    curves = [run.rows(_TABLE, in_base(**{key.name: row[key.name] for key in keys})) for row in rows]
    if len(curves[0]) < 2:
        return
    cut = f"The first {len(rows)} pairs of the table." if len(rows) < total else ""
    for name, title, scale in (
        (_JOINT.name, "Joint default by date", ChartAxis("Probability that both default", "percent")),
        ("default_correlation", "Default correlation by date", ChartAxis("Correlation")),
    ):
        series = [Series(" / ".join(curve[0][key.name] for key in keys), curve, name) for curve in curves]
        yield as_chart(lines(series, scale), title, cut)
