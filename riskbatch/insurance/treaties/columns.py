"""The `treaties` table, its rules, and the programmes that its rows describe."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.arrays import Integers
from riskbatch.errors import Problem
from riskbatch.insurance.treaties.programme import (
    KINDS,
    QUOTA_SHARE,
    SHARE_SLACK,
    Programme,
    Treaty,
    pieces_between,
)
from riskbatch.tables.checks import check_columns, sound_rows
from riskbatch.tables.rows import Finding, Rows
from riskbatch.tables.schema import NOT_NEGATIVE, POSITIVE, ZERO_TO_ONE, Column, TableSchema

Programmes = Mapping[str, Programme]
"""By reserve id; a reserve without treaties is absent."""

TREATIES = TableSchema(
    name="treaties",
    summary="Reinsurance. A layer pays share * min(max(x - retention, 0), limit) of a claim, or of the sum of claims.",
    columns=(
        Column("reserve_id", "the reserve that the treaty protects", kind="text"),
        Column("treaty_id", "an id that is unique within the reserve", kind="text"),
        Column("treaty", "the kind of treaty", kind="text", choices=KINDS),
        Column("retention", "the amount above which a layer pays", "money", NOT_NEGATIVE, optional=True),
        Column("limit", "the width of a layer; unlimited if empty", "money", POSITIVE, optional=True),
        Column("share", "the part that is ceded; a quota_share must state it", "fraction", ZERO_TO_ONE, default=1.0),
        Column(
            "cost_rate", "the treaty's premium, taken from premium_rate", "money per year", NOT_NEGATIVE, default=0.0
        ),
    ),
    id_column="treaty_id",
    group_column="reserve_id",
)


def rows_of(rows: Rows, reserve_ids: Iterable[str | None]) -> Rows:
    """The rows of a side table that belong to these reserves."""
    wanted = pa.array(sorted({name for name in reserve_ids if name is not None}), pa.string())
    if not rows.has("reserve_id"):
        return Rows(rows.schema, rows.table[:0])
    return Rows(rows.schema, rows.table.filter(pc.is_in(rows.table["reserve_id"], wanted)))


def check_treaties(tables: Mapping[str, Rows]) -> list[Problem]:
    """The errors in the input `treaties` that show without the reserves; none if the job has no such input."""
    rows = tables.get(TREATIES.name)
    if not rows:
        return []
    findings = _check_terms(rows)
    for own in _by_reserve(rows, findings).values():
        findings += _overlaps(own)
    repeated = rows.repeated("treaty_id", within="reserve_id")
    findings.append(Finding(repeated, "treaty_id", "is repeated; give each treaty of a reserve an id of its own"))
    return rows.problems(findings)


def programmes_of(reserve_ids: Iterable[str | None], tables: Mapping[str, Rows]) -> Programmes:
    """The programmes of those of these reserves that have treaties. Rows with faulty terms are left out."""
    if not (rows := tables.get(TREATIES.name)) or not (rows := rows_of(rows, reserve_ids)):
        return {}
    return {name: Programme(tuple(sorted(own.values()))) for name, own in _by_reserve(rows, _check_terms(rows)).items()}


def _check_terms(rows: Rows) -> list[Finding]:
    kind = rows.objects("treaty")
    is_quota = kind == QUOTA_SHARE
    is_layer = np.isin(kind, KINDS) & ~is_quota
    alone = "does not apply to a quota_share, which takes its share of every claim; empty the cell"
    return [
        *check_columns(rows, TREATIES.columns),
        Finding(
            is_layer & ~rows.filled("retention"),
            "retention",
            "is missing; give the amount above which the layer pays, 0 if from the ground up",
        ),
        Finding(is_quota & ~rows.filled("share"), "share", "is missing; give the part of each claim that is ceded"),
        Finding(is_quota & (rows.numbers("retention") > 0), "retention", alone),
        Finding(is_quota & (rows.numbers("limit") > 0), "limit", alone),
    ]


def _by_reserve(rows: Rows, faults: list[Finding]) -> dict[str, dict[int, Treaty]]:
    """By reserve id and then by position in `rows`, the treaties that have none of the `faults`."""
    labels = [rows.objects(name).tolist() for name in ("reserve_id", "treaty_id", "treaty")]
    defaults = {"retention": 0.0, "limit": math.inf, "share": 1.0, "cost_rate": 0.0}
    terms = [rows.numbers(name, default).tolist() for name, default in defaults.items()]
    found: dict[str, dict[int, Treaty]] = defaultdict(dict)
    for position in np.flatnonzero(sound_rows(len(rows), faults)).tolist():
        reserve_id, *cells = (column[position] for column in (*labels, *terms))
        found[reserve_id][position] = Treaty(*cells)
    return found


def _overlaps(treaties: Mapping[int, Treaty]) -> Iterator[Finding]:
    """For each kind, the treaties of one reserve that share the first piece of which more than all is ceded."""
    for kind in KINDS:
        layers = {position: treaty for position, treaty in treaties.items() if treaty.kind == kind}
        if len(layers) < 2:
            continue
        starts, inside = pieces_between(list(layers.values()))
        shares = np.array([layer.covers(inside) for layer in layers.values()])
        for piece in np.flatnonzero(shares.sum(axis=0) > 1 + SHARE_SLACK)[:1]:
            positions: Integers = np.array(list(layers))[shares[:, piece] > 0]
            names = " and ".join(sorted(repr(layers[position].treaty_id) for position in positions))
            part, mend = f"the amounts just above {starts[piece]:,.15g}", "correct a retention, limit or share"
            if kind == QUOTA_SHARE:
                part, mend = "each claim", "lower a share"
            ceded = f"{100 * shares[:, piece].sum():.10g}%"
            yield Finding(positions, "treaty", f"overlaps beyond 100%: {names} together cede {ceded} of {part}; {mend}")
