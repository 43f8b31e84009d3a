"""The currency of each amount, wherever the file states it.

Under `market.currency` it becomes the column `currency`. Otherwise several in one portfolio warn.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.errors import Problem
from riskbatch.reading.cast import WrongTypeError, cast_cells
from riskbatch.reading.convert import relabelled
from riskbatch.reading.currency_codes import CODES, SIGNS, as_code, may_be
from riskbatch.reading.header_words import folded, likely_headers, quoted, stated_currency
from riskbatch.reading.rules.tally import Tally, amount_column
from riskbatch.reading.source import View

_EXACT_HEADERS = ("currency", "currency code", "currency_code", "ccy", "währung", "devise")
_LISTED = 5


class Statement(NamedTuple):
    """What one part of a file says of the currency of its amounts."""

    codes: pa.ChunkedArray
    """For each row a code, a sign with several meanings, or null."""
    header: str
    """Of the column that says it."""
    place: str
    is_own: bool = False
    """Whether the amounts say it themselves, by their header or their cells, so that it is certain."""


def currency_headers(view: View, headers: Sequence[str], read: Mapping[str, str]) -> list[str]:
    """The unread headers that may name the currency of the table's amounts, the plainest first."""
    if amount_column(view.schema) is None or "currency" in read:
        return []
    meant = [header for name, header in read.items() if name not in view.schema.plain_labels]
    known = {*map(folded, meant), *map(folded, view.layout.ignore)}
    named = [header for header in headers if header == view.job.dormant_headers.get("currency")]
    likely = sorted(likely_headers("currency", headers), key=lambda header: folded(header) not in _EXACT_HEADERS)
    return [h for h in dict.fromkeys([*named, *likely]) if folded(h) not in known and headers.count(h) == 1]


def settle_currencies(tally: Tally, headers: Sequence[str], file: str) -> list[pa.Table]:
    """Fills the column `currency` if the job converts. Otherwise returns what `mixed_currencies` needs of the piece."""
    view, columns = tally.view, tally.conversion.columns
    if (statement := _statement(tally, headers, file)) is None:
        return []
    if view.job.currency and view.schema.column("currency"):
        _apply(tally, statement, view.job.currency)
        return []
    groups = columns.get(view.schema.group_column or "", pa.nulls(len(tally.counts), pa.string()))
    pairs = pa.table({"group": groups, "code": statement.codes})
    pairs = pairs if tally.counts.all() else pairs.filter(tally.counts)
    pairs = pairs.group_by(["group", "code"], use_threads=False).aggregate([]).filter(pc.field("code").is_valid())
    if statement.place == "the cells" and (mixed := _mixed(pairs)):
        mend = ", or set market.currency and give the input fx_rates" * (view.schema.name == "obligors")
        reason = f"mixes {' and '.join(mixed)}; convert the amounts to one currency{mend}"
        tally.conversion.errors.append(Problem(reason, column=amount_column(view.schema)))
        return []
    header = "" if statement.is_own else statement.header
    return [pairs.append_column("header", pa.array([header] * len(pairs), pa.string()))]


def mixed_currencies(pieces: Iterable[pa.Table], file: str) -> list[Problem]:
    """A warning if one group has several currencies in all the pieces of an input. Each group may have its own."""
    if not (pieces := list(pieces)) or not (mixed := _mixed(pairs := pa.concat_tables(pieces))):
        return []
    header = max(pc.unique(pairs["header"]).to_pylist())
    listed = ", ".join(repr(code[:20]) for code in mixed[:_LISTED])
    reason = (
        f"has several currencies ({listed}), but amounts are added as they stand; "
        "set market.currency and give the input fx_rates"
    )
    if header:
        reason += f", or set ignore = [{quoted(header)}] for this input if they are already converted"
    return [Problem(reason, file, column=header or None)]


def _mixed(pairs: pa.Table) -> list[str]:
    """The currencies of the first group that has several. `$` beside USD is not another one."""
    by_group = pairs.group_by("group", use_threads=False).aggregate([("code", "distinct")])["code_distinct"]
    for codes in by_group.filter(pc.greater(pc.list_value_length(by_group), 1)).to_pylist():
        distinct = [code for code in codes if not any(other != code and may_be(code, other) for other in codes)]
        if len(distinct) > 1:
            return sorted(distinct)
    return []


def _statement(tally: Tally, headers: Sequence[str], file: str) -> Statement | None:
    """The one nearest to the amounts: their cells, their header, a column, the title, the file's name."""
    conversion, count = tally.conversion, len(tally.counts)
    name, cells = amount_column(tally.view.schema) or "", conversion.cells
    if not name or not count:
        return None
    header = conversion.headers.get(name, "")
    in_header = stated_currency(header) or stated_currency(cells.above.get(header, ""))
    for place, signs in (("the cells", conversion.currencies.get(name)), ("the formats", cells.currencies.get(header))):
        if signs is not None:
            codes = relabelled(signs, as_code)
            if in_header:
                codes = _resolved(codes, as_code(in_header)).fill_null(as_code(in_header))
            # A sheet's one format for the whole column says less than a column of currencies does.
            is_uniform = place == "the formats" and pc.count_distinct(codes).as_py() < 2 and not in_header
            if not (is_uniform and (column := _column(tally, headers)) and pc.count_distinct(column.codes).as_py() > 1):
                return Statement(codes, header, place, is_own=True)
    if in_header:
        return Statement(_repeated(as_code(in_header), count), header, "the header", is_own=True)
    if (column := _column(tally, headers)) or "currency" in conversion.headers:
        return column
    in_title = re.search(r"(?i)(\bin |currency\W*|\()(\w+ of )?\S+", cells.title)
    for place, text in (("the title", in_title[0] if in_title else ""), ("its name", "/".join(file.split("/")[-2:]))):
        if code := stated_currency(text):
            return Statement(_repeated(as_code(code), count), "", place)
    return None


def _column(tally: Tally, headers: Sequence[str]) -> Statement | None:
    for header in headers:
        try:
            codes = relabelled(cast_cells(tally.conversion.cells.table[header], "text")[0], as_code)
        except WrongTypeError:
            continue
        distinct = pc.unique(codes).drop_null()[:1000].to_pylist()
        if folded(header) in _EXACT_HEADERS or any(map(_is_currency, distinct)) or _are_numbered(distinct):
            codes = relabelled(codes, lambda code: None if code in ("-", "N/A", "#N/A") else code)
            return Statement(codes, header, f"the column {header!r}")
    return None


def _is_currency(code: str) -> bool:
    return code in CODES or code in SIGNS


def _are_numbered(codes: Sequence[str]) -> bool:
    """ISO 4217 also numbers the currencies. 978, 840 and 826 are the euro, the dollar and the pound."""
    return all(code.isdigit() and len(code) <= 3 for code in codes) and not {"978", "840", "826"}.isdisjoint(codes)


def _resolved(codes: pa.ChunkedArray, code: str) -> pa.ChunkedArray:
    """With this code for each sign that can mean it."""
    return relabelled(codes, lambda own: code if may_be(own, code) else own)


def _repeated(code: str, count: int) -> pa.ChunkedArray:
    return pa.chunked_array([pa.repeat(code, count)])


def _apply(tally: Tally, statement: Statement, home: str) -> None:
    conversion, layout = tally.conversion, tally.view.layout
    labels = {as_code(label): as_code(code) for label, code in layout.labels.get("currency", {}).items()}
    if "currency" in conversion.headers:
        _compare(tally, statement)
        return
    codes = _resolved(relabelled(statement.codes, lambda code: labels.get(code, code)), home)
    foreign = sorted(set(pc.unique(codes.filter(tally.counts)).drop_null().to_pylist()) - {home})
    default = layout.defaults.get("currency")
    if not statement.is_own and foreign:
        if statement.header:
            named = quoted(statement.header)
            reason = (
                f"has {foreign[0]!r}, but is not read; set columns = {{ currency = {named} }} for this input if the "
                f"amounts are in these currencies, or ignore = [{named}] if they are already converted"
            )
            conversion.errors.append(Problem(reason, column=statement.header))
        elif default is None:
            reason = f"is read in {home}, but {statement.place} says {foreign[0]}; if that is right, give a column"
            conversion.warnings.append(Problem(f"{reason} `currency`, or its `defaults` for this input"))
    elif signs := [code for code in foreign if code in SIGNS and not may_be(code, as_code(default or ""))]:
        listed = ", ".join(f'"{sign}" = "{SIGNS[sign][0]}"' for sign in signs)
        reason = f"is in {signs[0]}, which several currencies share; say which with labels = {{ currency = {{ {listed}"
        conversion.errors.append(Problem(f"{reason} }} }} for this input", column=statement.header))
    else:
        codes = relabelled(codes, lambda code: None if code in SIGNS else code)
        conversion.columns["currency"] = codes if foreign or default else codes.fill_null(home)
        conversion.notes["currency"].append(f"from {statement.place}" + " of the amounts" * statement.is_own)


def _compare(tally: Tally, statement: Statement) -> None:
    """Amounts that are already converted must not be converted again by the currency of their deal."""
    conversion = tally.conversion
    is_chosen = "currency" in tally.view.layout.columns and statement.place != "the cells"
    if "currency" not in conversion.columns or not statement.is_own or is_chosen:
        return
    pairs = pa.table({"own": statement.codes, "column": conversion.columns["currency"]}).filter(tally.counts)
    for pair in pairs.group_by(["own", "column"], use_threads=False).aggregate([]).to_pylist():
        if pair["own"] and pair["column"] and not may_be(pair["own"], pair["column"]):
            header = conversion.headers["currency"]
            at = int(np.argmax(pc.equal(conversion.columns["currency"], pair["column"]).fill_null(False)))
            reason = (
                f"says {pair['column']}, but the amounts are in {pair['own']} by {statement.place}; if they are "
                f"already converted, set ignore = [{quoted(header)}] for this input, or else name it under `columns`"
            )
            conversion.errors.append(Problem(reason, row=int(conversion.cells.rows[at]), column=header))
            return
