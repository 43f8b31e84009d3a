"""The obligors that move each of a portfolio's tranches most."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from riskbatch.report.blocks import Block, Heading
from riskbatch.report.formatting import excerpt
from riskbatch.report.page_tables import PageColumn, page_table
from riskbatch.storage.stored_run import StoredRun, in_base

_FIGURES = (
    PageColumn("spread_delta", "Spread +1 bp (bp)", "bp"),
    PageColumn("jump_to_default", "Jump to default", "percent"),
    PageColumn("correlation_delta", "Correlation +0.01 (bp)", "bp"),
)
_OBLIGORS_A_FIGURE, _TRANCHES = 2, 10
_ALIKE = 1e-9


def largest_sensitivities(parts: Iterable[pa.Table], count: int) -> list[pa.Table]:
    """For each tranche, in stored order, the rows that have one of the `count` largest sizes of some figure.

    `parts` are pieces of the table `sensitivities` in one scenario. The largest spread delta comes first.
    """
    kept: dict[tuple[str, str], pa.Table] = {}
    for part in parts:
        places = part.select(["portfolio_id", "tranche_id"]).append_column("row", [np.arange(part.num_rows)])
        groups = places.group_by(["portfolio_id", "tranche_id"], use_threads=False).aggregate([("row", "list")])
        for group in sorted(groups.to_pylist(), key=lambda group: group["row_list"][0]):
            key, rows = (group["portfolio_id"], group["tranche_id"]), part.take(group["row_list"])
            kept[key] = _largest(pa.concat_tables([kept[key], rows]) if key in kept else rows, count)
    return list(kept.values())


def _largest(rows: pa.Table, count: int) -> pa.Table:
    sizes = np.nan_to_num(np.abs([rows[figure.name].to_numpy() for figure in _FIGURES]))
    # Among equal figures, such as the jumps of names with one loss, rounding must not choose.
    ranks = np.rint(sizes / np.maximum(_ALIKE * sizes.max(axis=1, keepdims=True), 1e-300))
    orders = [np.lexsort((-ranks[0], -own))[:count] for own in ranks]
    chosen = np.union1d(orders[0][:1], np.concatenate([at[own[at] > 0] for own, at in zip(ranks, orders, strict=True)]))
    return rows.take(chosen[np.argsort(-ranks[0, chosen], kind="stable")])


def sensitivity_blocks(run: StoredRun, portfolio: str, errors: str) -> Iterator[Block]:
    """A portfolio's table of the largest sensitivities, if it has any. `errors` says what ± means."""
    tranches = largest_sensitivities(run.batches("sensitivities", in_base(portfolio_id=portfolio)), _OBLIGORS_A_FIGURE)
    if not tranches:
        return
    rows = [
        row | {"tranche_id": None} if place else row
        for tranche in tranches[:_TRANCHES]
        for place, row in enumerate(tranche.to_pylist())
    ]
    note = (
        f"For each tranche, the {_OBLIGORS_A_FIGURE} obligors with the largest figures in each column. A figure is "
        "the protection buyer's gain, as a share of the tranche's notional, when that one name moves. "
    )
    note += excerpt(min(len(tranches), _TRANCHES), len(tranches), "first tranches", "sensitivities")
    fields = [PageColumn("tranche_id", "Tranche", "text"), PageColumn("obligor_id", "Obligor", "text"), *_FIGURES]
    yield Heading("Largest sensitivities")
    yield page_table("", fields, rows, note + errors)
