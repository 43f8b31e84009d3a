"""The sheets of an xlsx workbook."""

import posixpath
import zipfile
from collections.abc import Collection, Iterable
from functools import cached_property
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.arrays import Flags, Integers
from riskbatch.reading.formats.cells import is_filled, refusal
from riskbatch.reading.formats.progress import report_rows
from riskbatch.reading.formats.workbooks import xlsx_markup as markup
from riskbatch.reading.formats.workbooks.number_formats import Display, built_in_format, display_of
from riskbatch.reading.formats.workbooks.sheets import STORED, Contents, Merged, Sheet, Stored, iso_date, replaced
from riskbatch.storage.files import File
from riskbatch.tables.limits import oversize

_TRUE = ("1", "true")
_ZERO = r"^-?0*\.?0*$"


def xlsx_sheets(archive: zipfile.ZipFile, file: File) -> list[Sheet]:
    """The workbook's sheets of cells, in order. None is read until it is asked for its cells."""
    book = _Book(archive, file)
    sheets: list[Sheet] = []
    for listed in book.root.iterfind("{*}sheets/{*}sheet"):
        link = next((value for name, value in listed.items() if name.endswith("}id")), "")
        kind, member = book.links.get(link, ("", ""))
        if kind == "worksheet":
            sheets.append(_Sheet(book, listed.get("name", ""), listed.get("state", "visible") == "visible", member))
    return sheets


class _Book:
    """What a workbook's sheets share."""

    def __init__(self, archive: zipfile.ZipFile, file: File) -> None:
        self.archive, self.file = archive, file
        self.root = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        # A target is relative to xl/, unless it starts with a slash.
        self.links = {
            link.get("Id"): (
                posixpath.basename(link.get("Type", "")),
                posixpath.normpath(posixpath.join("/xl", link.get("Target", ""))).lstrip("/"),
            )
            for link in ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        }
        self.counts_from_1904 = self._says("workbookPr", "date1904")
        # Libraries that write formulas store 0 as their value, and ask for a calculation on opening.
        self.doubts_zero = self._says("calcPr", "fullCalcOnLoad")

    def _says(self, element: str, attribute: str) -> bool:
        return any(found.get(attribute) in _TRUE for found in self.root.iterfind("{*}" + element))

    def _member(self, kind: str) -> str | None:
        linked = [member for own, member in self.links.values() if own == kind]
        return next((name for name in (*linked, f"xl/{kind}.xml") if name in self.archive.namelist()), None)

    @cached_property
    def shared_texts(self) -> pa.Array:
        """The texts that cells refer to by number."""
        if (member := self._member("sharedStrings")) is None:
            return pa.array([], pa.string())
        try:
            with self.archive.open(member) as stream:
                return markup.scan_shared_texts(stream)
        except markup.UnusualMarkupError:
            with self.archive.open(member) as stream:
                return markup.parse_shared_texts(stream)

    @cached_property
    def shared_lengths(self) -> Integers:
        """The bytes in each shared text."""
        return pc.binary_length(self.shared_texts).to_numpy().astype(np.int64)

    @cached_property
    def displays(self) -> list[Display]:
        """By a cell's style, how it shows a number."""
        if (member := self._member("styles")) is None:
            return []
        styles = ElementTree.fromstring(self.archive.read(member))
        own = {int(f.attrib["numFmtId"]): f.get("formatCode", "") for f in styles.iterfind("{*}numFmts/{*}numFmt")}
        numbers = (int(style.get("numFmtId", 0)) for style in styles.iterfind("{*}cellXfs/{*}xf"))
        return [display_of(own[number] if number in own else built_in_format(number)) for number in numbers]


class _Sheet:
    def __init__(self, book: _Book, title: str, is_visible: bool, member: str) -> None:
        self.book, self.title, self.is_visible, self.member = book, title, is_visible, member
        self._last: tuple[markup.Batch, pa.Table] | None = None
        self._shared_bytes = 0

    def top(self, rows: int) -> Contents:
        """At least the cells of the first `rows` rows."""
        return self._read(None, rows)

    def columns(self, places: Collection[int]) -> Contents:
        """At least the cells of these columns, and a filled cell of every row that has one."""
        return self._read(places, None)

    def _read(self, places: Collection[int] | None, last_row: int | None) -> Contents:
        try:
            with self.book.archive.open(self.member) as stream:
                remarks = markup.Remarks()
                cells = self._gather(markup.scan_cells(stream, places, remarks, self._filled_rows), last_row)
        except markup.UnusualMarkupError:
            with self.book.archive.open(self.member) as stream:
                remarks = markup.Remarks()
                cells = self._gather(markup.parse_cells(stream, remarks), last_row)
        merged = [_merged(area) for area in remarks.merged if ":" in area]
        return Contents(cells, self.book.displays, self.book.counts_from_1904, merged, remarks.hides_rows)

    def _gather(self, batches: Iterable[markup.Batch], last_row: int | None) -> pa.Table:
        tables, self._shared_bytes = [STORED.empty_table()], 0
        for batch in batches:
            tables.append(self._stored(batch))
            reached = int(batch.rows.max(initial=0))
            if last_row is None:
                report_rows(self.book.file.name, reached)
            elif reached >= last_row:
                break
        return pa.concat_tables(tables)

    def _filled_rows(self, batch: markup.Batch) -> Integers:
        cells = self._stored(batch)
        is_value = cells["kind"].to_numpy() != Stored.UNCALCULATED
        return cells["row"].to_numpy()[is_value & is_filled(cells["text"])]

    def _stored(self, batch: markup.Batch) -> pa.Table:
        if self._last is None or self._last[0] is not batch:
            self._last = batch, self._convert(batch)
        return self._last[1]

    def _convert(self, batch: markup.Batch) -> pa.Table:
        texts = batch.values.fill_null("")
        has_value = pc.binary_length(texts).to_numpy() > 0

        def typed(name: str) -> Flags:
            return pc.equal(batch.types, name).to_numpy(zero_copy_only=False)

        is_number, is_shared, is_flag, is_date, is_error = (typed(name) & has_value for name in "nsbde")
        is_uncalculated = batch.formulas.is_valid().to_numpy(zero_copy_only=False) & typed("n")
        if (doubted := is_uncalculated & has_value).any():
            is_zero = pc.match_substring_regex(texts.filter(doubted), _ZERO)
            is_uncalculated[doubted] = is_zero.to_numpy(zero_copy_only=False) & self.book.doubts_zero
        if is_shared.any():
            texts = replaced(texts, is_shared, self._shared(texts.filter(is_shared).cast(pa.int64()).to_numpy()))
        texts = replaced(texts, is_flag, [str(text in _TRUE) for text in texts.filter(is_flag).to_pylist()])
        texts = replaced(texts, is_date, list(map(iso_date, texts.filter(is_date).to_pylist())))
        formulas = pc.binary_join_element_wise("=", batch.formulas.filter(is_uncalculated), "")
        kinds = np.select(
            [is_uncalculated, is_number, is_date, is_error],
            [Stored.UNCALCULATED, Stored.NUMBER, Stored.DATE, Stored.ERROR],
            Stored.TEXT,
        )
        columns = [batch.rows, batch.places, kinds, replaced(texts, is_uncalculated, formulas), batch.styles]
        return pa.table(columns, schema=STORED).filter(has_value | is_uncalculated)

    def _shared(self, numbers: Integers) -> pa.Array:
        """One long text in many cells unpacks as a zip bomb does."""
        self._shared_bytes += int(self.book.shared_lengths[numbers].sum())
        if reason := oversize(self._shared_bytes, self.book.file.size):
            raise refusal(reason, self.book.file)
        return self.book.shared_texts.take(numbers)


def _merged(area: str) -> Merged:
    (top, left), (bottom, right) = map(markup.position_of, area.split(":"))
    return Merged(top, bottom, left, right)
