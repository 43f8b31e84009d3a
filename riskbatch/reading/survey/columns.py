"""Which of a tape's columns may be which of ours, and in what unit."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.reading.cast import WrongTypeError, cast_cells
from riskbatch.reading.dates import holds_dates
from riskbatch.reading.formats.cells import Cells
from riskbatch.reading.header_words import folded, likely_headers, stated_tenor, words_of
from riskbatch.reading.headers import Matcher
from riskbatch.reading.numerals import numerals, values_of
from riskbatch.reading.source import Layout, units_of
from riskbatch.reading.survey.proposal import Entry, Survey, listed
from riskbatch.reading.units import Heading, time_unit_of
from riskbatch.tables.checks import are_strays
from riskbatch.tables.schema import Column, TableSchema

_TENOR = re.compile(r"(?:(?:cds|spread)[ _]*)*(\d+(?:\.\d+)?) ?([ym])(?:r|rs|ears?)?(?:[ _]*(?:cds|spread))*")
_DEFAULT_RISK = ("pd", "hazard_rate", "cds_spread", "cds_upfront", "model")
_USUAL_LGD = 0.45
_USUAL_CCF = 0.75
_MEANINGS = {
    "cds_coupon": "running coupon of the upfronts",
    "amount": "whole amount of a claim, before reinsurance",
    "reserve_id": "line of insurance",
    "amortisation": "way in which each loan repays",
    "undrawn": "amount that may still be drawn",
    "payments_per_year": "number of payments a year (not the months between them), or a word such as Quarterly",
}
_LONGEST_USUAL_YEARS = 40
_LOAN_TERMS = ("maturity_date", "amortisation", "payments_per_year", "interest_rate", "undrawn", "ccf")
_SAMPLE = 5000


def name_columns(schema: TableSchema, cells: Cells, headers: Sequence[str], found: Survey) -> None:
    """Adds an entry for each column that is recognised, and a proposal for each that is likely or required."""
    matcher = Matcher(schema, Layout())
    read = matcher.match(headers).headers
    if "maturity" in read and "maturity_date" not in read and _has_dates(cells, read["maturity"]):
        read["maturity_date"] = read.pop("maturity")
    for name, header in read.items():
        candidates = [other for other in headers if matcher.meaning(other) == name]
        question = f"which of {listed(candidates)} is it?" if len(candidates) > 1 else ""
        best = min(candidates, key=lambda own: "notional" in folded(own)) if question else header
        if name != "currency":  # Naming it would overrule a currency that the amounts state.
            found.entries.append(Entry(f"columns.{name}", best, question, is_active=not question))
    spare = [header for header in headers if matcher.meaning(header) is None]
    with_numbers = [header for header in spare if has_numbers(cells, header)]
    found.entries += _ids(cells, spare, read)
    if "exposure" not in read:
        found.entries += proposals("exposure", with_numbers) or [_default("exposure", 1e6)]
    if "lgd" not in read and "recovery" not in read:
        found.entries += proposals("lgd", with_numbers) or [_default("lgd", _USUAL_LGD)]
    if not any(name.startswith(_DEFAULT_RISK) for name in read):
        _default_risk(with_numbers, spare, "rating" in read, found)
    for name in {"portfolio_id", "sector"} - read.keys():
        found.entries += proposals(name, spare)
    found.entries += _loan_terms(schema, cells, spare, read)
    found.segments = [h for h in likely_headers("segment", headers) if len(pc.unique(texts_of(cells, h))) > 1]
    found.entries.sort(key=lambda entry: entry.key)


def _loan_terms(schema: TableSchema, cells: Cells, spare: Sequence[str], read: Mapping[str, str]) -> list[Entry]:
    entries: list[Entry] = []
    for name in _LOAN_TERMS:
        if name in read or name.removesuffix("_date") in read or (column := schema.column(name)) is None:
            continue
        # A rate or a frequency matters only to a loan that repays.
        repays = "amortisation" in read or any(entry.key == "columns.amortisation" for entry in entries)
        if repays or name not in ("interest_rate", "payments_per_year"):
            likely = likely_headers(name, spare)
            if column.kind == "date":
                entries += proposals(name, [header for header in likely if _has_dates(cells, header)])
            elif name == "payments_per_year":
                entries += proposals(name, likely)
            else:
                entries += proposals(name, [h for h in likely if has_numbers(cells, h) == (column.kind != "text")])
    named = {*read, *(entry.key.removeprefix("columns.") for entry in entries)}
    if "undrawn" in named and "ccf" not in named:
        question = "no column gives the share of undrawn that is drawn at default; give your own"
        entries.append(Entry("defaults.ccf", _USUAL_CCF, question, is_active=False))
    if "amortisation" in named and "payments_per_year" not in named:
        entries.append(_default("payments_per_year", 12))
    return entries


def texts_of(cells: Cells, header: str) -> pa.ChunkedArray:
    """A column's cells as text without outer spaces; none if it has no such form."""
    try:
        texts = cast_cells(cells.table[header], "number or word")[0]
    except (WrongTypeError, KeyError):
        return pa.chunked_array([], pa.string())
    return cast_cells(pc.utf8_trim_whitespace(texts), "text")[0]


def has_numbers(cells: Cells, header: str) -> bool:
    """Whether most of a column's first filled cells are numbers."""
    written = numerals(texts_of(cells, header).drop_null()[:_SAMPLE], is_money=True)
    return any(2 * len(values_of(written, mark).drop_null()) > len(written.text.drop_null()) for mark in ".,")


def _has_dates(cells: Cells, header: str) -> bool:
    return header in cells.table.column_names and holds_dates(cells.table[header], None)


def proposals(name: str, headers: Sequence[str]) -> list[Entry]:
    """A proposal of the likeliest header for one of our columns; none if no header suggests it."""
    like = likely_headers(name, headers)
    what = _MEANINGS.get(name, name)
    question = f"is this the {what}?" if len(like) == 1 else f"which of {listed(like)} is the {what}, if any?"
    return [Entry(f"columns.{name}", like[0], question, is_active=False)] if like else []


def _default(name: str, value: float) -> Entry:
    return Entry(f"defaults.{name}", value, f"no column gives the {name}; name one, or set a default", is_active=False)


def _ids(cells: Cells, spare: Sequence[str], read: Mapping[str, str]) -> list[Entry]:
    """No figure depends on which column of distinct values names the rows, unless they are loans of fewer obligors."""

    def repeats(header: str) -> bool:
        ids = texts_of(cells, header).drop_null()
        return len(pc.unique(ids)) < len(ids)

    candidates = list(dict.fromkeys([*likely_headers("obligor_id", spare), *likely_headers("loan_id", spare)]))
    repeating = list(filter(repeats, candidates))
    # One row may be a total.
    distinct = [
        h for h in candidates if h not in repeating and len(texts_of(cells, h).drop_null()) >= len(cells.rows) - 1
    ]
    # Cash lines share a dash for their ISIN, which still tells apart the bonds of an issuer.
    nearly = [h for h in repeating if set(_repeated_values(texts_of(cells, h))) <= {"-", "--", "n/a", "N/A"}]
    if "loan_id" in read:
        loans = []
    elif named := likely_headers("loan_id", [*distinct, *nearly]) or distinct:
        loans = [Entry("columns.loan_id", named[0], "does this name the loan?", is_active=False)]
    else:
        loans = [Entry("loan_ids", "rows", "no column names the loans; are rows with one obligor its loans?", False)]
    if "obligor_id" in read:
        return loans if repeats(read["obligor_id"]) else []
    parties = likely_headers("party", distinct)
    if (shared := likely_headers("party", repeating)) and all(folded(party) in ("name", "ticker") for party in parties):
        question = "it repeats; are rows that share it loans of one obligor, which default together?"
        return [Entry("columns.obligor_id", shared[0], question, is_active=False), *loans]
    own_loans = [header for header in (read.get("loan_id"),) if header and not repeats(header)]
    if distinct := parties or distinct or own_loans:
        return [Entry("columns.obligor_id", distinct[0], "does this name the obligor, and not one of its loans?")]
    return [Entry("row_ids", True, "no column of distinct ids was found; is each row a separate obligor?")]


def _repeated_values(ids: pa.ChunkedArray) -> list[str]:
    counts = pc.value_counts(ids.drop_null())
    return counts.field("values").filter(pc.greater(counts.field("counts"), 1)).to_pylist()


def _default_risk(headers: Sequence[str], spare: Sequence[str], has_rating: bool, found: Survey) -> None:
    tenors = {f"cds_spread_{m[1]}{m[2]}": header for header in headers if (m := _TENOR.fullmatch(folded(header)))}
    for name, header in tenors.items():
        found.entries.append(Entry(f"columns.{name}", header, "is this a CDS spread?", is_active=False))
        found.entries.append(Entry(f"units.{name}", "bp", "is it in basis points?", is_active=False))
    if upfronts := _upfronts(headers):
        tenors |= upfronts
        found.entries += [Entry(f"columns.{n}", h, "is this a CDS upfront?", False) for n, h in upfronts.items()]
        found.entries += proposals("cds_coupon", headers) or [_default("cds_coupon", 0.01)]
    risks = [] if tenors else proposals("pd", headers)
    if not (tenors or risks or has_rating):
        risks = proposals("rating", spare)
    found.entries += map(_with_tenor, risks)
    found.needs_ratings = not tenors and (has_rating or any(entry.key == "columns.rating" for entry in risks))
    if not (tenors or risks or has_rating):
        found.questions.append("no column gives a default probability; name one as pd, hazard_rate or rating")
        found.questions.append('if another file has it, join that: join = { path = "customers.csv", on = "Customer" }')


def _upfronts(headers: Sequence[str]) -> dict[str, str]:
    """By our column, the headers that name an upfront and its tenor."""
    quotes = [header for header in headers if re.search(r"up.?front|\bpuf\b", words_of(header))]
    return {f"cds_upfront_{tenor}": header for header in quotes if (tenor := stated_tenor(header))}


def _with_tenor(proposal: Entry) -> Entry:
    """A `5Y PD` taken for `pd` would be read as that of one year."""
    if proposal.key != "columns.pd" or (ending := stated_tenor(str(proposal.value))) in (None, "1y"):
        return proposal
    return replace(proposal, key=f"columns.pd_{ending}", question=f"is this the cumulative PD over {ending}?")


def unit_entries(name: str, column: Column, heading: Heading, cells: pa.ChunkedArray) -> list[Entry]:
    """The unit that a column's heading states, or a proposal if its numbers, as they stand, suggest one."""
    if column.kind != "number" or not units_of(column):
        return []
    values = cells.to_numpy()
    largest = float(np.fmax.reduce(values, initial=0))
    if stated := heading.unit(column):
        question = "" if largest > 1 else f"the header says {stated[0]}; are the cells so?"
        return [Entry(f"units.{name}", stated[0], question)]
    if name == "maturity" and largest > _LONGEST_USUAL_YEARS:
        return [
            Entry(f"units.{name}", time_unit_of(largest), f"it reaches {largest:g}; is it in days or months?", False)
        ]
    is_share = column.unit in ("probability", "fraction", "per year")
    if is_share and largest > 1 and not are_strays(values[values > 0], is_loss=column.unit == "fraction"):
        unit = "bp" if largest > 100 or name.startswith("cds_spread") else "percent"
        return [Entry(f"units.{name}", unit, f"it reaches {largest:g}; is it in percent or bp?", is_active=False)]
    return []
