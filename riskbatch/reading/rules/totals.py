"""Totals and subtotals among the rows of a tape.

A row is left out if it adds up and shows two further signs, or if it has no id and says that it is a total. With
fewer signs it is a question for the user.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.arrays import Flags, Floats, Integers
from riskbatch.reading.cast import may_contain
from riskbatch.reading.currency_codes import SURE_CODES
from riskbatch.reading.rules.running_sums import BlockSums, is_telling
from riskbatch.reading.rules.tally import AMOUNTS
from riskbatch.tables.schema import TableSchema

Verdict = Literal[
    "total", "stale total", "total of groups", "unclear", "below the total", "counted", "counted below the total"
]
Columns = Mapping[str, pa.ChunkedArray]

_WORD = r"(?:(?:grand|sub|sous|zwischen|gesamt)[ -]?)?(?:total[se]?|totaal|sum(?:me|a)?|gesamt|итого|合计|合計)"
_AVERAGE = r"(?i:^(?:weighted )?(?:average|avg|mean)[.:]?$)"
_PART_WORD = r"(?:of which|o/w|thereof|whereof|davon|darunter)"
_PART = rf"(?i:^[^\pL\d]*{_PART_WORD}\b)"
_LABEL = rf"(?i)^[^\pL\d]*{_WORD}(?:$|[^\pL\d])|[^\pL\d]{_WORD}[^\pL\d]*$|{_AVERAGE}|{_PART}"
_ONLY_THE_WORD = re.compile(rf"(?i)\W*{_WORD}\W*")
_FIRM = re.compile(r"(?i)\b(s\.?a|s\.?e|plc|inc|ltd|llc|ag|n\.?v|b\.?v|gmbh|corp)\b")
_SUBTOTAL = re.compile(r"(?i)\b(?:(?:sub|sous)[ -]?total|zwischensumme)")
_FILLERS = "|".join(
    (*SURE_CODES, "portfolio", "book", "exposures?", "ead", "loans", "obligors", "balance", "amount", "outstanding")
)
_FILLER = rf"(?:\W|\d|\b(?:{_FILLERS}|all|of|in|net|gross|filtered|visible|selected|average|avg|weighted|[mk])\b)"
_NO_FIRM = re.compile(rf"(?i).*\b(?:grand[ -]?total|gesamtsumme).*|{_FILLER}*{_WORD}{_FILLER}*")
_MANY_ROWS = 5
"""A row seldom equals the sum of this many others by accident, even among round amounts."""
_MOST_CANDIDATES = 50_000


def is_plain_total(label: str) -> bool:
    """Whether a label is `Total`, `Subtotal`, `Total (EUR)` or the like, with no other name in it."""
    return len(label) < 100 and bool(_NO_FIRM.fullmatch(label) or _SUBTOTAL.search(label))


def may_hold_totals(schema: TableSchema, columns: Columns) -> bool:
    """Whether a columnar file is worth searching for totals.

    It looks only at the outer ids, the ids' bytes and the counts of empty cells, so that clean Parquet stays cheap.
    """
    if (ids := columns.get(schema.id_column or "")) is None or not len(ids):
        return False
    if ids.null_count or any(re.search(_WORD, ids[at].as_py(), re.IGNORECASE) for at in (0, -1)):
        return True
    if may_contain(ids, "otal") or may_contain(ids, "OTAL"):  # one search for either is ten times slower
        return True
    return bool(others := _others(schema, columns)) and all(cells.null_count for cells in others)


def _others(schema: TableSchema, columns: Columns) -> list[pa.ChunkedArray]:
    own = (schema.id_column, schema.group_column, "count", *AMOUNTS)
    return [cells for name, cells in columns.items() if name not in own]


@dataclass(frozen=True)
class _Row:
    at: int
    label: str
    """Its text that reads like a total's, if any."""
    lacks_id: bool
    is_bare: bool
    """Whether it leaves empty the numbers and labels that the other rows fill."""

    @property
    def is_only_the_word(self) -> bool:
        return bool(_ONLY_THE_WORD.fullmatch(self.label)) and self.label.strip(" :").lower() in ("total", "sum")

    @property
    def signs(self) -> int:
        """A label that no firm could have counts twice."""
        is_no_firm = is_plain_total(self.label) and not self.is_only_the_word
        return bool(self.label) + is_no_firm + self.lacks_id + self.is_bare


def find_totals(
    schema: TableSchema, columns: Columns, first_column: pa.ChunkedArray | None, amounts: Floats
) -> dict[int, Verdict]:
    """By position, the verdict on each row that is or may be a total. `columns` are without the job's defaults."""
    if len(amounts) < 2:
        return {}
    rows = _candidates(schema, columns, first_column, BlockSums(amounts))
    figures = [cells.to_numpy() for cells in _others(schema, columns) if cells.type == pa.float64()] if rows else []
    verdicts = _verdicts(rows, amounts, figures)
    copies = columns["count"].fill_null(1).to_numpy().copy() if verdicts and "count" in columns else np.ones(0)
    copies[list(verdicts) if len(copies) else []] = 1
    if (copies > 1).any():
        # An amount is that of each of a row's obligors, so a true total is weighted.
        weighted = _verdicts(rows, amounts * copies, figures)
        for at, verdict in verdicts.items():
            is_plain_sum = verdict == "total" and not math.isnan(amounts[at])
            verdicts[at] = "total" if weighted.get(at) == "total" else "total of groups" if is_plain_sum else verdict
    below = _below_the_total(rows, verdicts, len(amounts))
    if first_column is None:  # A program's table may well go on after a total.
        return {**dict.fromkeys(below[:1], "counted below the total"), **verdicts}
    return verdicts | dict.fromkeys(below, "below the total")


def _verdicts(rows: list[_Row], amounts: Floats, figures: list[Floats]) -> dict[int, Verdict]:
    blocks = BlockSums(amounts)
    verdicts: dict[int, Verdict] = {}
    marked_sums = []
    for row in rows:
        summed = blocks.rows_summed(row.at, rounded=bool(row.label) or row.lacks_id)
        if re.match(rf"(?i)\W*{_PART_WORD}", row.label):
            verdict: Verdict | None = "unclear"
        elif row.label and not row.is_bare and row.signs == 1 and not _may_be_averages(row, figures):
            verdict = "unclear" if _judge(row, blocks, summed) not in (None, "counted") else None
        else:
            verdict = _judge(row, blocks, summed)
            marked_sums += [row.at] * (bool(row.label or row.lacks_id) and summed > 0 and verdict is not None)
        if verdict:
            verdicts[row.at] = verdict
        # A heading starts a block too.
        if verdict not in (None, "counted") or (row.is_bare and math.isnan(amounts[row.at])):
            blocks.close(row.at)
    # Several marked rows that each add up are no accident.
    return verdicts | dict.fromkeys(marked_sums if len(marked_sums) > 1 else (), "total")


def _may_be_averages(row: _Row, figures: list[Floats]) -> bool:
    """Whether its PD, LGD and so on could be the means or sums of other rows'. Only a firm could have others."""
    for values in figures if not row.is_only_the_word else ():
        own, others = values[row.at], np.delete(values, row.at) if row.at == 0 else values[: row.at]
        low, high = np.fmin.reduce(others), np.fmax.reduce(others)
        if own and (own < 0.98 * low or own > 1.02 * high) and not np.isclose(np.nancumsum(others[::-1]), own).any():
            return False
    return True


def _judge(row: _Row, blocks: BlockSums, summed: int) -> Verdict | None:
    amount, is_last = blocks.amounts[row.at], row.at == len(blocks.amounts) - 1
    if re.search(_AVERAGE, row.label):
        return "total" if row.lacks_id else "unclear"
    if summed > 1 or (summed and row.signs > 1):
        is_rare = is_telling(amount)
        if row.label or row.lacks_id:
            is_outer = (is_last or row.at == 0) and (row.lacks_id or row.is_only_the_word)
            is_rare |= is_outer or summed >= _MANY_ROWS
        elif not row.is_bare:  # Equal amounts add up whatever their digits.
            is_rare &= blocks.has_totals or bool(np.ptp(blocks.amounts[:summed]) > 0)
        return (None, "unclear", "total")[min(row.signs + is_rare, 2)]
    if not row.label:
        is_suspect = row.lacks_id and is_last and not math.isnan(amount)
        return ("unclear" if row.is_bare else "counted") if is_suspect else None
    if row.signs > 2 or (row.signs == 2 and row.is_only_the_word):
        return "total" if math.isnan(amount) else "stale total"
    return "unclear" if row.signs > 1 else _judge_complete(row, blocks, summed)


def _judge_complete(row: _Row, blocks: BlockSums, summed: int) -> Verdict | None:
    """A firm called Total, or a total that is out of date, filtered or of a single row."""
    amount, block, is_last = blocks.amounts[row.at], blocks.block(row.at), row.at == len(blocks.amounts) - 1
    if math.isnan(amount) or len(block) < 2:
        is_like = (row.is_only_the_word and is_last) or (summed and (blocks.has_totals or not row.is_only_the_word))
        return "unclear" if is_like else None
    is_largest = amount > block.max() and (is_last or amount > block.sum() / 2)
    if (row.is_only_the_word and is_largest) or abs(amount - block.sum()) <= 0.05 * amount:
        return "unclear"
    return "counted" if is_last and np.partition(block, 1)[:2].sum() <= amount < block.sum() else None


def _below_the_total(rows: list[_Row], verdicts: dict[int, Verdict], count: int) -> list[int]:
    """The rows after a total that closes the table: one that is no subtotal by its name, and heads no rows."""
    totals = [row for row in rows if verdicts.get(row.at) in ("total", "stale total") and row.at > 0]
    closing = [
        row for row in totals if not row.label or (is_plain_total(row.label) and not _SUBTOTAL.search(row.label))
    ]
    if not closing:
        return []
    if closing[-1].at < totals[-1].at and not re.search(_AVERAGE, totals[-1].label):
        return []
    return [at for at in range(closing[-1].at + 1, count) if verdicts.get(at) != "total"]


def _candidates(
    schema: TableSchema, columns: Columns, first_column: pa.ChunkedArray | None, blocks: BlockSums
) -> list[_Row]:
    ids, count = columns.get(schema.id_column or ""), len(blocks.amounts)
    lacks_id = np.zeros(count, dtype=np.bool_) if ids is None else ids.is_null().to_numpy()
    if ids is None and first_column is not None:
        is_blank = pc.equal(pc.utf8_trim_whitespace(first_column.fill_null("")), "").to_numpy()
        lacks_id = is_blank & (is_blank.sum() == 1)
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
    return [_Row(at, labels.get(at, ""), bool(lacks_id[at]), bool(is_bare[at])) for at in sorted(places)]


def _labels(cells: pa.ChunkedArray, among: Integers) -> dict[int, str]:
    cells = cells.take(among) if len(among) < len(cells) else cells
    if not may_contain(cells, f"(?i){_WORD}|average|avg|mean|{_PART_WORD}"):
        return {}
    found: Flags = pc.match_substring_regex(cells, _LABEL).fill_null(False).to_numpy()
    labels = zip(among[found].tolist(), cells.filter(found).to_pylist(), strict=True)
    return {at: label for at, label in labels if not _FIRM.search(label)}
