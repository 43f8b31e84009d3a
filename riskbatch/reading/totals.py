"""Totals and subtotals among the rows of a tape. A row is left out only on two signs, never on its name alone."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.arrays import Flags, Integers
from riskbatch.reading.cast import may_contain
from riskbatch.reading.running_sums import BlockSums, is_telling
from riskbatch.tables.schema import TableSchema

Verdict = Literal["total", "stale total", "unclear"]

_AMOUNTS = ("exposure", "amount")
_WORD = r"(?:(?:grand|sub|sous|zwischen|gesamt)[ -]?)?(?:total[se]?|totaal|sum(?:me|a)?|gesamt|итого|合计|合計)"
_AVERAGE = r"(?i:^(?:weighted )?(?:average|avg|mean)[.:]?$)"
_LABEL = rf"(?i)^[^\pL\d]*{_WORD}(?:$|[^\pL\d])|[^\pL\d]{_WORD}[^\pL\d]*$|{_AVERAGE}"
_ONLY_THE_WORD = re.compile(rf"(?i)\W*{_WORD}\W*")
_FIRM = re.compile(r"(?i)\b(s\.?a|s\.?e|plc|inc|ltd|llc|ag|n\.?v|b\.?v|gmbh|corp)\b")
_NO_FIRM = re.compile(
    r"(?i)\b(?:(?:grand|sub|sous)[ -]?total|zwischensumme|gesamtsumme|total (?:portfolio|book|exposure|ead|loans)\W*$"
    r"|(?:portfolio|book) total\W*$)"
)
_LIKELY = 0.05
"""A sum with more than this chance of being met by accident does not show a complete row to be a total."""
_MOST_CANDIDATES = 50_000


def amount_column(schema: TableSchema) -> str | None:
    """The name of the column whose sum a tape may state and `check` reports; None if the table has none."""
    return next((column.name for column in schema.columns if column.name in _AMOUNTS and column.required), None)


def may_hold_totals(schema: TableSchema, columns: Mapping[str, pa.ChunkedArray]) -> bool:
    """Whether a columnar file is worth searching for totals.

    It looks only at the outer ids, the ids' bytes and the counts of empty cells, so that clean Parquet stays cheap.
    """
    if (ids := columns.get(schema.id_column or "")) is None or not len(ids):
        return False
    if ids.null_count or any(re.search(_WORD, ids[at].as_py(), re.IGNORECASE) for at in (0, -1)):
        return True
    if may_contain(ids, "otal|OTAL"):
        return True
    return bool(others := _others(schema, columns)) and all(cells.null_count for cells in others)


def _others(schema: TableSchema, columns: Mapping[str, pa.ChunkedArray]) -> list[pa.ChunkedArray]:
    return [cells for name, cells in columns.items() if name not in (schema.id_column, schema.group_column, *_AMOUNTS)]


@dataclass(frozen=True)
class _Row:
    at: int
    label: str | None
    """Its text that reads like a total's."""
    lacks_id: bool
    is_bare: bool
    """Whether it leaves empty the numbers and labels that the other rows fill."""


def find_totals(
    schema: TableSchema, columns: Mapping[str, pa.ChunkedArray], first_column: pa.ChunkedArray | None, count: int
) -> dict[int, Verdict]:
    """By position, the verdict on each row that is or may be a total.

    `columns` are without the job's defaults, and have `count` rows.
    """
    name = amount_column(schema)
    if name is None or count < 2:
        return {}
    amounts = columns[name].to_numpy() if name in columns else np.full(count, np.nan)
    blocks = BlockSums(amounts)
    verdicts: dict[int, Verdict] = {}
    for row in _candidates(schema, columns, first_column, blocks):
        if verdict := _judge(row, blocks):
            verdicts[row.at] = verdict
            blocks.close(row.at)
        elif row.is_bare and math.isnan(amounts[row.at]):
            blocks.close(row.at)  # A heading starts a block too.
    return verdicts


def _candidates(
    schema: TableSchema, columns: Mapping[str, pa.ChunkedArray], first_column: pa.ChunkedArray | None, blocks: BlockSums
) -> list[_Row]:
    ids, count = columns.get(schema.id_column or ""), len(blocks.amounts)
    lacks_id = np.zeros(count, dtype=np.bool_) if ids is None else ids.is_null().to_numpy()
    labels = {} if ids is None else _labels(ids, np.arange(count))
    if schema.id_column == schema.group_column:
        # Here an id repeats, and a group may be called `Total`.
        labels = labels if len(set(labels.values())) == len(labels) else {}
    unnamed = np.arange(count) if ids is None else np.flatnonzero(lacks_id)
    for cells in (first_column, columns.get(schema.group_column or "")):
        if cells is not None and len(unnamed):
            labels = _labels(cells, unnamed) | labels
    others, is_bare = _others(schema, columns), np.zeros(count, dtype=np.bool_)
    if others and all(cells.null_count for cells in others):
        is_bare = np.all([cells.is_null().to_numpy() for cells in others], axis=0)
        is_bare &= is_bare.sum() <= count / 2 + 1 and not is_bare.all()
    places = {*labels, *np.flatnonzero(lacks_id)[:_MOST_CANDIDATES].tolist()}
    if first_column is not None:  # Only by hand does a total get a name such as `Africa`.
        places |= {*np.flatnonzero(is_bare)[:_MOST_CANDIDATES].tolist(), *blocks.running_sums(), count - 1}
    return [_Row(at, labels.get(at), bool(lacks_id[at]), bool(is_bare[at])) for at in sorted(places)]


def _labels(cells: pa.ChunkedArray, among: Integers) -> dict[int, str]:
    cells = cells.take(among) if len(among) < len(cells) else cells
    if not may_contain(cells, f"(?i){_WORD}|average|avg|mean"):
        return {}
    found: Flags = pc.match_substring_regex(cells, _LABEL).fill_null(False).to_numpy()
    labels = zip(among[found].tolist(), cells.filter(found).to_pylist(), strict=True)
    return {at: label for at, label in labels if not _FIRM.search(label)}


def _may_be_chance(row: _Row, blocks: BlockSums) -> bool:
    """For a row that adds up. Among round amounts a firm called Total Gabon easily equals its two neighbours."""
    is_outer = row.at in (0, len(blocks.amounts) - 1) and (row.label is None or _ONLY_THE_WORD.fullmatch(row.label))
    has_more_signs = row.is_bare or is_outer or (row.label and (row.lacks_id or _NO_FIRM.search(row.label)))
    return not (has_more_signs or blocks.has_totals) and blocks.chance(row.at) > _LIKELY


def _judge_unlabelled(row: _Row, blocks: BlockSums) -> Verdict | None:
    summed = blocks.rows_summed(row.at, rounded=row.lacks_id)
    is_rare = is_telling(blocks.amounts[row.at])
    if row.lacks_id and (summed > 1 or (summed and row.is_bare)):
        return "unclear" if _may_be_chance(row, blocks) else "total"
    if summed > 1 and row.is_bare:
        return "total" if is_rare else "unclear"
    if summed > 1 and is_rare and (blocks.has_totals or np.ptp(blocks.amounts[:summed]) > 0):
        return "unclear"
    return None


def _judge(row: _Row, blocks: BlockSums) -> Verdict | None:
    if row.label is None:
        return _judge_unlabelled(row, blocks)
    if re.search(_AVERAGE, row.label):
        return "total" if row.lacks_id else "unclear"
    amount, summed = blocks.amounts[row.at], blocks.rows_summed(row.at, rounded=True)
    is_only_the_word, is_last = bool(_ONLY_THE_WORD.fullmatch(row.label)), row.at == len(blocks.amounts) - 1
    if summed > 1 or (summed and (row.is_bare or row.lacks_id)):
        return "unclear" if _may_be_chance(row, blocks) else "total"
    if row.lacks_id or (row.is_bare and is_only_the_word):
        return "total" if math.isnan(amount) else "stale total"
    # What is left may be a firm called Total, or a total that is out of date or has averages beside it.
    block = blocks.block(row.at)
    if math.isnan(amount) or len(block) < 2:
        is_like = (is_only_the_word and is_last) or (bool(summed) and (blocks.has_totals or not is_only_the_word))
    elif is_only_the_word:
        is_like = amount > block.max() and (is_last or amount > block.sum() / 2)
    else:
        is_like = abs(amount - block.sum()) <= 0.05 * amount
    return "unclear" if is_like or row.is_bare or _NO_FIRM.search(row.label) else None
