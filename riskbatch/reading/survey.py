"""A first look at a tape of obligors, for `riskbatch init --from`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.errors import Problem
from riskbatch.reading.cast import WrongTypeError, cast_cells
from riskbatch.reading.formats.cells import Cells, ColumnChoice, FilePiece
from riskbatch.reading.formats.decode import decode
from riskbatch.reading.formats.workbook import SheetError
from riskbatch.reading.headers import Matcher, folded, stated_tenor, stated_unit
from riskbatch.reading.read import Reader, Remarks
from riskbatch.reading.source import Layout, units_of
from riskbatch.tables.schema import Column, TableSchema

_HINTS = {
    "obligor_id": r"(^|[^a-z])id$|^id|name|ticker|issuer|customer|client|obligor|counterpart|borrower|number|country",
    "loan_id": r"^(facility|loan|account|contract|deal|trade|agreement)[ _-]*(id|no\.?|number|ref(erence)?|code|#)?$",
    "portfolio_id": r"^(portfolio|book|fund|desk)( ?name)?$",
    "exposure": r"exposure|(^|[^a-z])ead|notional|outstanding|balance|amo?u?nt|principal|nominal|commit",
    "lgd": r"(^|[^a-z])lgd|severity",
    "pd": r"(^|[^a-z])pd($|[^a-z])|prob.*def|def.*prob",
    "rating": r"rating|grade",
    "sector": r"sector|industry|business",
}
_TENOR = re.compile(r"(?:(?:cds|spread)[ _]*)*(\d+(?:\.\d+)?) ?([ym])(?:r|rs|ears?)?(?:[ _]*(?:cds|spread))*")
_PARTY = re.compile(r"(issuer|customer|client|obligor|counterparty|borrower)[ _-]*(id|name|no\.?|number|code)?")
_DEFAULT_RISK = ("pd", "hazard_rate", "cds_spread", "model")
_USUAL_LGD = 0.45
_LONGEST_USUAL_YEARS, _LONGEST_USUAL_MONTHS = 40, 360


@dataclass(frozen=True)
class Entry:
    """One line of an input's description, as in columns.exposure = "EAD"."""

    key: str
    value: str | float | bool | list[str]
    question: str = ""
    """What the user must settle."""
    is_active: bool = True
    """A guess that would change a figure is only proposed."""


@dataclass
class Survey:
    """A proposed description of a tape, and the questions that it leaves open."""

    entries: list[Entry] = field(default_factory=list)
    needs_ratings: bool = False
    questions: list[str] = field(default_factory=list)
    """Those that no entry answers."""

    def layout(self) -> Layout:
        """The layout that the active entries describe."""
        keys: dict[str, Any] = {}
        for entry in (entry for entry in self.entries if entry.is_active):
            section, _, name = entry.key.partition(".")
            if name:
                keys.setdefault(section, {})[name] = entry.value
            else:
                keys[section] = entry.value
        return Layout(**keys)


def survey(schema: TableSchema, piece: FilePiece) -> Survey:
    """A description of the piece, whose questions include the problems of reading it by that description."""
    found = Survey()
    cells, headers = _sample(schema, piece, found)
    _name_columns(schema, cells, headers, found)
    table, _ = _read(schema, replace(found.layout(), units={}), piece)
    for name, header in found.layout().columns.items():
        if name in table.column_names and name not in found.layout().units and (column := schema.column(name)):
            found.entries += _unit(name, column, header, table[name])
    remarks = _read(schema, found.layout(), piece)[1]
    asked = {entry.key.partition(".")[2] for entry in found.entries if entry.question}
    problems = [
        p for p in (*remarks.file_errors, *remarks.cell_errors, *remarks.warnings) if p.row or p.column not in asked
    ]
    found.questions += _one_of_each_kind(problems)
    return found


def _one_of_each_kind(problems: Sequence[Problem]) -> list[str]:
    """The text of the first problem of each kind: one column, and reasons that begin alike."""
    firsts = {(problem.column, problem.reason[:30]): str(problem) for problem in reversed(problems)}
    return list(reversed(firsts.values()))


def _read(schema: TableSchema, layout: Layout, piece: FilePiece) -> tuple[pa.Table, Remarks]:
    reader = Reader(schema, layout)
    return reader.read([piece]), reader.remarks


def _sample(schema: TableSchema, piece: FilePiece, found: Survey) -> tuple[Cells, list[str]]:
    """All the headers, and the cells of the columns that might be the id."""
    headers: list[str] = []

    def choose(names: Sequence[str]) -> list[str]:
        headers[:] = [name for name in dict.fromkeys(names) if name]
        return [name for name in _id_like(headers) if names.count(name) == 1]

    try:
        cells = decode(piece, ColumnChoice(Matcher(schema, Layout()), choose))
    except SheetError as error:
        found.entries.append(Entry("sheet", error.sheets[0], f"is this the sheet, of {_listed(error.sheets)}?"))
        cells = decode(piece, ColumnChoice(Matcher(schema, found.layout()), choose))
    return cells, headers + [key for key in piece.file.hive_keys() if key not in headers]


def _like(name: str, headers: Sequence[str]) -> list[str]:
    return [header for header in headers if re.search(_HINTS[name], folded(header))]


def _id_like(headers: Sequence[str]) -> list[str]:
    return list(dict.fromkeys([*_like("obligor_id", headers), *_like("loan_id", headers)]))


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:8])) + ", ..." * (len(names) > 8)


def _name_columns(schema: TableSchema, cells: Cells, headers: list[str], found: Survey) -> None:
    matcher = Matcher(schema, Layout())
    read = matcher.match(headers).headers
    for name, header in read.items():
        candidates = [other for other in headers if matcher.meaning(other) == name]
        question = f"which of {_listed(candidates)} is it?" if len(candidates) > 1 else ""
        found.entries.append(Entry(f"columns.{name}", header, question, is_active=not question))
    spare = [header for header in headers if matcher.meaning(header) is None]
    found.entries += _ids(cells, _id_like(spare), read)
    if "exposure" not in read:
        found.entries += _proposals("exposure", spare) or [_default("exposure", 1e6)]
    if "lgd" not in read and "recovery" not in read:
        found.entries += _proposals("lgd", spare) or [_default("lgd", _USUAL_LGD)]
    if not any(name.startswith(_DEFAULT_RISK) for name in read):
        _default_risk(spare, "rating" in read, found)
    for name in {"portfolio_id", "sector"} - read.keys():
        found.entries += _proposals(name, spare)
    found.entries.sort(key=lambda entry: entry.key)


def _proposals(name: str, headers: Sequence[str]) -> list[Entry]:
    like = _like(name, headers)
    question = f"is this the {name}?" if len(like) == 1 else f"which of {_listed(like)} is the {name}, if any?"
    return [Entry(f"columns.{name}", like[0], question, is_active=False)] if like else []


def _default(name: str, value: float) -> Entry:
    return Entry(f"defaults.{name}", value, f"no column gives the {name}; name one, or set a default", is_active=False)


def _distinct_and_repeating(cells: Cells, headers: Sequence[str]) -> tuple[list[str], list[str]]:
    """The headers that could name each row, one total apart, and those under which an id stands twice."""
    distinct, repeating = [], []
    for header in filter(cells.table.column_names.__contains__, headers):
        try:
            ids = cast_cells(cells.table[header], "text")[0]
        except WrongTypeError:
            continue
        if len(pc.unique(ids).drop_null()) < len(ids) - ids.null_count:
            repeating.append(header)
        elif ids.null_count <= 1:
            distinct.append(header)
    return distinct, repeating


def _parties(headers: Sequence[str]) -> list[str]:
    return [header for header in headers if _PARTY.fullmatch(folded(header))]


def _ids(cells: Cells, candidates: Sequence[str], read: Mapping[str, str]) -> list[Entry]:
    """No figure depends on which column of distinct values names the rows, unless they are loans of fewer obligors."""
    distinct, repeating = _distinct_and_repeating(cells, candidates)
    loans = [] if "loan_id" in read else (_like("loan_id", distinct) or distinct)[:1]
    proposals = [Entry("columns.loan_id", header, "does this name the loan?", is_active=False) for header in loans]
    if "obligor_id" in read:
        return proposals if _distinct_and_repeating(cells, [read["obligor_id"]])[1] else []
    if _parties(repeating) and not _parties(distinct):
        question = "it repeats; are rows that share it loans of one obligor, which default together?"
        return [Entry("columns.obligor_id", _parties(repeating)[0], question, is_active=False), *proposals]
    if distinct := _parties(distinct) or distinct:
        return [Entry("columns.obligor_id", distinct[0], "does this name the obligor, and not one of its loans?")]
    return [Entry("row_ids", True, "no column of distinct ids was found; is each row a separate obligor?")]


def _default_risk(headers: Sequence[str], has_rating: bool, found: Survey) -> None:
    tenors = {f"cds_spread_{m[1]}{m[2]}": header for header in headers if (m := _TENOR.fullmatch(folded(header)))}
    for name, header in tenors.items():
        found.entries.append(Entry(f"columns.{name}", header, "is this a CDS spread?", is_active=False))
        found.entries.append(Entry(f"units.{name}", "bp", "is it in basis points?", is_active=False))
    proposals = [] if tenors else _proposals("pd", headers)
    if not (tenors or proposals or has_rating):
        proposals = _proposals("rating", headers)
    found.entries += map(_with_tenor, proposals)
    found.needs_ratings = not tenors and (has_rating or any(entry.key == "columns.rating" for entry in proposals))
    if not (tenors or proposals or has_rating):
        found.questions.append("no column gives a default probability; name one as pd, hazard_rate or rating")


def _with_tenor(proposal: Entry) -> Entry:
    """A `5Y PD` taken for `pd` would be read as that of one year."""
    if proposal.key != "columns.pd" or (ending := stated_tenor(str(proposal.value))) in (None, "1y"):
        return proposal
    return replace(proposal, key=f"columns.pd_{ending}", question=f"is this the cumulative PD over {ending}?")


def _unit(name: str, column: Column, header: str, cells: pa.ChunkedArray) -> list[Entry]:
    if column.kind != "number" or not (units := units_of(column)):
        return []
    largest = pc.max(cells).as_py() or 0.0
    if (stated := stated_unit(header)) and stated in units[1:]:
        return [Entry(f"units.{name}", stated, "" if largest > 1 else f"the header says {stated}; are the cells so?")]
    if name == "maturity" and largest > _LONGEST_USUAL_YEARS:
        unit = "days" if largest > _LONGEST_USUAL_MONTHS else "months"
        return [Entry(f"units.{name}", unit, f"it reaches {largest:g}; is it in days or months?", is_active=False)]
    if column.unit in ("probability", "fraction", "per year") and largest > 1:
        unit = "bp" if largest > 100 or name.startswith("cds_spread") else "percent"
        return [Entry(f"units.{name}", unit, f"it reaches {largest:g}; is it in percent or bp?", is_active=False)]
    return []
