"""A tape's currency column. Nothing is converted, so amounts in several currencies would be added as they stand."""

from collections.abc import Mapping, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.errors import Problem
from riskbatch.reading.cast import WrongTypeError, cast_cells
from riskbatch.reading.headers import folded, stated_unit
from riskbatch.reading.source import Layout

_HEADERS = ("currency", "currency code", "currency_code", "ccy", "währung", "devise")
_LISTED = 5


def is_currency_header(header: str) -> bool:
    """Whether a header plainly names a currency column."""
    return folded(header) in _HEADERS


def currency_header(headers: Sequence[str], read: Mapping[str, str], amount: str | None, layout: Layout) -> str | None:
    """The header of an unread currency column; None if there is none, or the amounts' header names a currency."""
    if amount is None or amount not in read or stated_unit(read[amount]) == "money":
        return None
    known = {*map(folded, read.values()), *map(folded, layout.ignore)}
    for header in headers:
        if is_currency_header(header) and folded(header) not in known and headers.count(header) == 1:
            return header
    return None


def mixed_currencies(header: str, cells: pa.ChunkedArray, groups: pa.ChunkedArray | None) -> list[Problem]:
    """A warning if one group has several currencies, or else nothing. Each portfolio may have its own."""
    try:
        codes = pc.utf8_upper(pc.utf8_trim_whitespace(cast_cells(cells, "text")[0]))
    except WrongTypeError:
        return []
    if len(distinct := pc.unique(codes).drop_null()) < 2:
        return []
    if groups is not None:
        by_group = pa.table({"group": groups, "code": codes}).group_by("group", use_threads=False)
        if pc.max(by_group.aggregate([("code", "count_distinct")])["code_count_distinct"]).as_py() < 2:
            return []
    listed = ", ".join(repr(code[:20]) for code in sorted(distinct.to_pylist())[:_LISTED])
    reason = (
        f"has several currencies ({listed}), but amounts are added as they stand; set market.currency and give "
        f'the input fx_rates, or set ignore = ["{header}"] for this input if they are already converted'
    )
    return [Problem(reason, column=header)]
