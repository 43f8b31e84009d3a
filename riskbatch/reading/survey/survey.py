"""Looks at a tape, and reads it as proposed to find what else the job must settle."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date

import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.errors import Problem
from riskbatch.reading.currency_codes import CODES
from riskbatch.reading.dates import holds_dates
from riskbatch.reading.formats.cells import Cells, ColumnChoice, FilePiece
from riskbatch.reading.formats.decode import decode
from riskbatch.reading.formats.workbooks.workbook import SheetError
from riskbatch.reading.header_words import NUMBER, words_of
from riskbatch.reading.headers import Matcher
from riskbatch.reading.read import Reader, Remarks
from riskbatch.reading.source import Layout
from riskbatch.reading.survey.claims import lists_claims, name_claim_columns
from riskbatch.reading.survey.columns import name_columns, texts_of, unit_entries
from riskbatch.reading.survey.proposal import Entry, Survey, listed
from riskbatch.reading.units import Heading
from riskbatch.tables.checks import check_columns
from riskbatch.tables.rows import Rows
from riskbatch.tables.schema import TableSchema

_STATUS = r"status|state|\b(asset class|type|sector)\b"
_NOT_AT_RISK = re.compile(
    r"(?i).*(charged?.?off|writ\w*.?off|(re|pre|fully.)paid|paid.off|cancel|closed|terminated|sold).*|cash\b.*"
)
_REPORTING_DATE = r"\b(as of|asof|reporting|report|snapshot|cut ?off|position|period)\b"
_MOST_VALUES = 50


def survey(schema: TableSchema, piece: FilePiece) -> Survey:
    """A description of the piece, whose questions include the problems of reading it by that description.

    `schema` has all of the table's columns, whatever their switches.
    """
    found = Survey()
    cells, headers = _sample(schema, piece, found)
    if _lacks_header(schema, cells, headers):
        names = [f"column_{at + 1}" for at in range(len(headers))]
        question = f"the first row, {listed(headers)}, looks like a loan and no header; name the columns"
        found.entries.append(Entry("header", names, question))
        cells, headers = _sample(schema, piece, found)
    headers = [header for header in dict.fromkeys(headers) if header]
    if lists_claims(headers):
        name_claim_columns(cells, headers, found)
        return found
    name_columns(schema, cells, headers, found)
    proposed = found.layout(accepting=["columns"])
    table, remarks = _read(schema, replace(proposed, units={}), piece)
    for name, header in proposed.columns.items():
        if name in table.column_names and name not in found.layout(accepting=["units"]).units:
            heading = Heading(header, cells.above.get(header, ""), cells.title)
            is_sure = name in found.layout().columns
            units = unit_entries(name, column, heading, table[name]) if (column := schema.column(name)) else []
            found.entries += [
                e if is_sure else replace(e, is_active=False, question=e.question or "the header says so")
                for e in units
            ]
    found.entries += [*_selections(cells, headers), *_rules(table, remarks)]
    _ask_for_market(schema, proposed, table, remarks, found)
    # Until its amounts are read, a totals row passes for a note.
    by_row = {warning.row: warning for warning in remarks.warnings if warning.row and not warning.column}
    table, remarks = _read(schema, found.layout(), piece)
    warnings = [warning if warning.column else by_row.get(warning.row or 0, warning) for warning in remarks.warnings]
    # Keys that are proposed already need no second mention.
    asked = {entry.key.partition(".")[2] for entry in found.entries if entry.question}
    proposed_headers = {entry.value for entry in found.entries if isinstance(entry.value, str) and not entry.is_active}
    warnings = [w for w in warnings if not (w.column in proposed_headers and w.reason.startswith("is ignored, but"))]
    problems = [*remarks.file_errors, *remarks.cell_errors, *warnings, *_stray_cells(schema, table)]
    problems = [p for p in problems if (p.row or p.column not in asked) and "negative = " not in p.reason]
    found.questions += _one_of_each_kind(problems)
    return found


def _one_of_each_kind(problems: Sequence[Problem]) -> list[str]:
    """The text of the first problem of each kind: one column, and reasons that begin alike."""
    firsts = {(problem.column, problem.reason[:30]): str(problem) for problem in reversed(problems)}
    return list(reversed(firsts.values()))


def _read(schema: TableSchema, layout: Layout, piece: FilePiece) -> tuple[pa.Table, Remarks]:
    reader = Reader(schema, layout)
    return reader.read([piece]), reader.remarks


def _stray_cells(schema: TableSchema, table: pa.Table) -> Iterator[Problem]:
    rows = Rows(schema, table)
    shares = [column for column in schema.all_columns if column.name in ("pd", "lgd") and rows.has(column.name)]
    strays = [finding for finding in check_columns(rows, shares) if finding.reason.startswith("is out of range")]
    return (replace(problem, group=None) for problem in rows.problems(strays[:1]))


def _sample(schema: TableSchema, piece: FilePiece, found: Survey) -> tuple[Cells, list[str]]:
    """All the headers, and the cells under those that stand once."""
    headers: list[str] = []

    def choose(names: Sequence[str]) -> list[str]:
        headers[:] = names
        return [name for name in names if name and names.count(name) == 1]

    try:
        cells = decode(piece, ColumnChoice(Matcher(schema, found.layout()), choose))
    except SheetError as error:
        found.entries.append(Entry("sheet", error.sheets[0], f"is this the sheet, of {listed(error.sheets)}?"))
        cells = decode(piece, ColumnChoice(Matcher(schema, found.layout()), choose))
    return cells, headers + [key for key in piece.file.hive_keys() if key not in headers]


def _lacks_header(schema: TableSchema, cells: Cells, headers: Sequence[str]) -> bool:
    """Whether the row that was taken for the header names nothing, and has numbers other than years or tenors."""
    numbers = [h for h in headers if NUMBER.fullmatch(h) and not re.fullmatch(r"(19|20)\d\d|\d\d?", h)]
    return cells.first_column is not None and bool(numbers) and not Matcher(schema, Layout()).score(headers)


def _selections(cells: Cells, headers: Sequence[str]) -> Iterator[Entry]:
    """Proposals to drop rows that are not at risk, and to keep one of several reporting dates."""
    for header in filter(cells.table.column_names.__contains__, headers):
        is_status, is_date = (re.search(words, words_of(header)) for words in (_STATUS, _REPORTING_DATE))
        values = pc.unique(texts_of(cells, header)).drop_null() if is_status or is_date else ()
        if not 1 < len(values) <= _MOST_VALUES:
            continue
        names = sorted(pa.array(values).to_pylist())
        if is_date and holds_dates(cells.table[header], None):
            question = f"it has several dates ({listed(names)}); do only the rows of --as-of count?"
            yield Entry(f"keep.{header}", ["{as_of}"], question, is_active=False)
        elif is_status and (gone := list(filter(_NOT_AT_RISK.fullmatch, names))):
            yield Entry(f"drop.{header}", gone, f"of {listed(names)}, which are not at risk?", is_active=False)


def _rules(table: pa.Table, remarks: Remarks) -> Iterator[Entry]:
    if negatives := sum("negative = " in problem.reason for problem in remarks.cell_errors):
        question = f'exposures below 0: {negatives:,}; do they count as 0, or as protection to set off ("net")?'
        yield Entry("negative", "zero", question, is_active=False)
    if "maturity_date" in table.column_names:
        earliest = pc.min(table["maturity_date"]).as_py()
        if earliest is not None and earliest <= date.today():
            question = f'maturities start on {earliest}; is a loan past its own repaid, or still "open"?'
            yield Entry("overdue", "repaid", question, is_active=False)


def _ask_for_market(schema: TableSchema, proposed: Layout, table: pa.Table, remarks: Remarks, found: Survey) -> None:
    columns = [column for name in proposed.columns if (column := schema.column(name))]
    if dated := [proposed.columns[column.name] for column in columns if "market.date" in column.switches]:
        question = f"the day of the balances, such as 2026-06-30; without it {listed(dated)} cannot be read"
        found.market.append(Entry("date", "{as_of}", question, is_active=False))
    elif found.has_upfronts:
        found.market.append(Entry("date", "{as_of}", "the trade date, such as 2026-06-30", is_active=False))
    if found.has_upfronts:
        question = "a flat interest rate; or give a curve as the input `discount_curve`"
        found.market.append(Entry("rate", 0.03, question, is_active=False))
    stated = [own["code"] for own in remarks.currencies] + [
        table[name] for name in ("currency",) if name in table.column_names
    ]
    codes = list(dict.fromkeys(code for own in stated for code in pc.unique(own).drop_null().to_pylist()))
    if len(codes) > 1 or any(problem.reason.startswith("mixes") for problem in remarks.file_errors):
        home = next((code for code in codes if code in CODES), "EUR")
        found.market.append(Entry("currency", home, "the tape has several; which are the results in?", is_active=False))
        found.needs_fx_rates = True
        headers = [header for own in remarks.currencies for header in own["header"].to_pylist() if header]
        if headers and Matcher(schema, Layout()).meaning(headers[0]) is None:
            found.entries.append(Entry("columns.currency", headers[0], "are the amounts in these?", is_active=False))
