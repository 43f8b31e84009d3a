"""Units that a file states, and signs that a column's numbers are not in the unit that they are read in."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.arrays import Floats
from riskbatch.errors import Problem
from riskbatch.reading.header_words import lone_unit, stated_unit
from riskbatch.reading.source import Layout, units_of
from riskbatch.tables.checks import are_strays
from riskbatch.tables.schema import Column

_SHARES = ("probability", "fraction", "per year")
_TITLE_PHRASE = re.compile(
    r"(?i)(?:\b(?:in|en|as|are|pds?|lgds?):? |[(\[])(?=((?:a )?[^\s)\],;]+(?: (?:cent|points))?))"
)
_TENOR = r"(?i)^\s*(?P<count>\d{1,4}) ?(?P<unit>d|days?|w|wks?|weeks?|m|mos?|months?|y|yrs?|years?)\s*$"
_TENOR_YEARS = {"d": (1, 365), "w": (7, 365), "m": (1, 12), "y": (1, 1)}
"""By a unit's first letter, its length in years as a fraction."""
_LONGEST_MATURITY = 100
_HIGH_PD = 0.05
_LOW_PD_IN_PERCENT = 0.03
"""Few books have half of their PDs below 3 basis points, and most have them below 0.03 as decimals."""
_HIGHEST_USUAL = {
    "volatility": 5.0,
    "drift": 1.0,
    "dividend_yield": 1.0,
    "coupon": 1.0,
    "hazard_rate": 10.0,
    "interest_rate": 1.0,
    "zero_rate": 1.0,
}
"""Columns whose ranges admit a figure in percent."""


class Heading(NamedTuple):
    """All the text that stands over a column."""

    header: str
    above: str
    """Its cell in the row above the header."""
    title: str
    skipped: Sequence[str] = ()
    """Its cells in the rows that the job skips."""

    def unit(self, column: Column) -> tuple[str, str] | None:
        """The unit, other than ours, that the header or else the cell above it gives, and where that is said."""
        said = [(stated_unit(self.header), f"has the header {self.header!r}")]
        said.append((lone_unit(self.above), f"has {self.above!r} above its header"))
        return next(((unit, where) for unit, where in said if unit and unit in units_of(column)[1:]), None)


def tenors_in_years(cells: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """Cells of text such as `6M` and `5Y` as years; None unless every filled cell is such a tenor."""
    if not pc.all(pc.match_substring_regex(cells, _TENOR)).as_py():
        return None
    distinct = pc.unique(cells).drop_null()
    years = []
    for tenor in pc.extract_regex(distinct, _TENOR).to_pylist():
        numerator, denominator = _TENOR_YEARS[tenor["unit"][0].lower()]
        years.append(int(tenor["count"]) * numerator / denominator)
    return pa.chunked_array([years]).take(pc.index_in(cells, distinct))


def unconfirmed_unit(name: str, column: Column, heading: Heading) -> Problem | None:
    """An error if the file states a unit for a column to which the job gives none."""
    if stated := heading.unit(column):
        unit, where = stated
        mend = f'set units = {{ {name} = "{unit}" }} for this input, or "{units_of(column)[0]}" if its cells are not'
        return Problem(f"{where}, which says {unit}; {mend}", column=name)
    return None


def doubts_without_unit(
    name: str, column: Column, heading: Heading, values: Floats, layout: Layout
) -> Iterator[Problem]:
    """At most one warning that bare numbers which are read in our unit, with NaN for empty cells, are in another."""
    said = [("a skipped row", unit) for unit in map(lone_unit, heading.skipped) if unit in units_of(column)[1:]]
    place, unit = said[0] if said else ("the title", _unit_in_title(heading.title, column))
    named = set(re.findall(r"\b(pd|lgd)s?\b", heading.title.lower()))
    is_of_others = not said and name in ("pd", "lgd") and bool(named) and name not in named
    if unit and not is_of_others and np.nan_to_num(values).any():
        yield _other_unit(name, column, f"{place} says {unit}", unit)
    elif name == "pd" and "percent" in layout.units.values():
        # A good book's PDs in percent are all below 1, so no range catches them as it does the LGDs.
        if 2 * np.count_nonzero(values > _HIGH_PD) > np.count_nonzero(~np.isnan(values)):
            cause = f"most are above {_HIGH_PD} and the job gives other columns in percent"
            yield _other_unit(name, column, cause, "percent")
    elif name in _HIGHEST_USUAL and (most := np.fmax.reduce(values, initial=0)) > _HIGHEST_USUAL[name]:
        yield _other_unit(name, column, f"reaches {most:g}", "percent")
    elif name == "maturity" and _LONGEST_MATURITY < (most := np.fmax.reduce(values, initial=0)) < np.inf:
        mend = f'if it is in days or months, set units = {{ {name} = "{time_unit_of(most)}" }} for this input'
        yield Problem(f"is read as years, and reaches {most:g}; {mend}", column=name)


def time_unit_of(longest: float) -> str:
    """The likelier of months and days, for maturities too long to be years."""
    return "days" if longest > 600 else "months"


def _unit_in_title(title: str, column: Column) -> str | None:
    """Only a phrase such as `in %` or `(months)` counts: `Six months to June` gives no unit."""
    phrases = _TITLE_PHRASE.findall(title) if column.unit in (*_SHARES, "years") else ()
    units = (stated_unit(f"_ {phrase}") for phrase in phrases)
    return next((unit for unit in units if unit in units_of(column)[1:]), None)


def _other_unit(name: str, column: Column, cause: str, unit: str) -> Problem:
    ours, *others = units_of(column)
    rest = ", or ".join(f'"{other}"' for other in (*others, ours) if other != unit)
    mend = f'set units = {{ {name} = "{unit}" }} (or {rest}) for this input'
    return Problem(f"is read as {'decimals' if ours == 'decimal' else ours}, but {cause}; {mend}", column=name)


def doubts_of_unit(name: str, column: Column, heading: Heading, values: Floats, unit: str) -> Iterator[Problem]:
    """At most one warning that the file contradicts the unit which the job declares for these bare numbers."""
    if unit in units_of(column)[:1]:
        return
    stated = heading.unit(column)
    if stated and stated[0] != unit:
        yield Problem(f"is read in {unit}, but {stated[1]}, which says {stated[0]}; correct `units`", column=name)
    elif not stated and (cause := _contradiction(name, values[np.isfinite(values) & (values > 0)], unit)):
        yield Problem(f"is read in {unit}, but {cause}; if the cells are in another unit, correct `units`", column=name)


def _contradiction(name: str, values: Floats, unit: str) -> str | None:
    if not len(values):
        return None
    most, is_loss = values.max(), name in ("lgd", "recovery", "ccf")
    if unit == "percent":
        is_too_low = is_loss and most <= 1
        is_too_low |= name == "pd" and most < 0.1 and np.median(values) < _LOW_PD_IN_PERCENT
    elif unit == "bp":
        is_too_low = most <= (100 if is_loss else 1)
    else:
        is_too_low = most <= 12 and (values % 1).any()
    if is_too_low:
        return f"its largest cell is {most:g}"
    rest = values[values <= 1]
    if unit in ("percent", "bp") and are_strays(values, is_loss=is_loss) and (is_loss or rest.max() < 0.1):
        return f"{len(rest):,} of its {len(values):,} cells are at most {rest.max():g}"
    return None
