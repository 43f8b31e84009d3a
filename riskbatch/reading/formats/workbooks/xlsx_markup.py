"""The cells and shared texts in a workbook's XML, found in two ways that give the same.

The quick way finds tags with array operations, and knows only the markup that spreadsheet programs write. On any
other it raises `UnusualMarkupError`, and an XML parser reads the part instead.
"""

import re
from collections.abc import Callable, Collection, Iterator
from typing import IO, NamedTuple
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.arrays import Flags, Integers
from riskbatch.reading.formats.workbooks.sheets import replaced

CHUNK_BYTES = 2**22
_PARSED_ROWS = 5000
_UNUSUAL = r"<[!?]|<\w+:|<rPh|<[vt][\t\r\n]|<v [^/]|<si[^>]|<c(?:[>/\t\r\n]| [^r]| r[^=]| r=[^\"])"
_ATTRIBUTE = re.compile(r"""\s([st])\s*=\s*["']([^"']*)""")
_REFERENCE = re.compile(r"([A-Z]{1,3})(\d+)")
_ESCAPED = re.compile(r"_x(00[01][0-9A-Fa-f]|005[Ff])_")
_HIDDEN_ROW = re.compile(rb"""<row [^>]*hidden=["'](?:1|true)""")
_MERGED = re.compile(rb"""<mergeCell\s+ref=["']([^"']+)""")
_REFERENCE_START = len('<c r="')


class UnusualMarkupError(Exception):
    """The quick way cannot vouch for this XML."""


class Batch(NamedTuple):
    """Cells of consecutive rows, as their markup has them. Each field has an entry a cell."""

    rows: Integers
    places: Integers
    types: pa.Array
    """The attribute `t`."""
    styles: Integers
    values: pa.Array
    """Null in a cell without one."""
    formulas: pa.Array
    """Null in a cell without one."""


class Remarks:
    """What a sheet's markup says besides its cells, filled in while they are read."""

    def __init__(self) -> None:
        self.merged: list[str] = []
        self.hides_rows = False


def position_of(reference: str) -> tuple[int, int]:
    """The row from 1 and the column from 0 of a cell such as `B7`."""
    if not (match := _REFERENCE.fullmatch(reference.replace("$", "").upper())):
        raise ValueError(f"{reference[:20]!r} names no cell")
    place = sum((ord(letter) - ord("@")) * 26**power for power, letter in enumerate(reversed(match[1])))
    return int(match[2]), place - 1


def _unescaped(text: str) -> str:
    """Excel writes control characters as `_x000D_`."""
    return _ESCAPED.sub(lambda match: chr(int(match[1], 16)), text) if "_x" in text else text


class _Tags:
    """Where the tags of some XML start."""

    def __init__(self, markup: bytes) -> None:
        whole = pa.array([markup], pa.large_binary())
        if pc.match_substring_regex(whole, _UNUSUAL)[0].as_py():
            raise UnusualMarkupError
        self.has_escapes = pc.match_substring_regex(whole, r"&|_x0|\r")[0].as_py()
        self.buffer = pa.py_buffer(markup + b"<" + bytes(16))
        self.codes = np.frombuffer(self.buffer, np.uint8)
        self.starts = np.flatnonzero(self.codes == ord("<"))
        self._initials = self.codes[self.starts + 1]

    def named(self, name: bytes) -> Integers:
        """The numbers of the opening tags with this name."""
        tags = np.flatnonzero(self._initials == name[0])
        for offset, code in enumerate(name[1:], 2):
            tags = tags[self.codes[self.starts[tags] + offset] == code]
        after = self.codes[self.starts[tags] + len(name) + 1]
        return tags[(after <= ord(" ")) | (after == ord(">")) | (after == ord("/"))]

    def between(self, starts: Integers, stops: Integers) -> pa.Array:
        """The bytes of ranges that ascend and do not overlap."""
        offsets = np.append(np.column_stack([starts, stops]).ravel(), len(self.codes)).astype(np.int32)
        with_gaps = pa.Array.from_buffers(pa.binary(), len(offsets) - 1, [None, pa.py_buffer(offsets), self.buffer])
        return with_gaps.take(np.arange(0, len(with_gaps), 2))

    def texts(self, tags: Integers) -> pa.Array:
        """The text that follows each of these tags, up to the next tag."""
        starts, stops = self.starts[tags], self.starts[tags + 1]
        starts = starts + 1 + pc.find_substring(self.between(starts, stops), ">").to_numpy()
        texts = self.between(np.where(self.codes[starts - 2] == ord("/"), stops, starts), stops).cast(pa.string())
        if not self.has_escapes:
            return texts
        is_escaped = pc.match_substring_regex(texts, r"&|_x0|\r").to_numpy(zero_copy_only=False)
        listed = "".join(f"<t>{text}</t>" for text in texts.filter(is_escaped).to_pylist())
        parsed = ElementTree.fromstring(f"<all>{listed}</all>")
        return replaced(texts, is_escaped, [_unescaped(text.text or "") for text in parsed])

    def texts_within(self, owners: Integers, tags: Integers, wanted: Flags) -> pa.Array:
        """For each wanted owner, the joined texts of the `tags` before the next owner; null if there are none."""
        own = np.searchsorted(owners, tags) - 1
        is_wanted = np.append(wanted, False)[own]
        texts = self.texts(tags[is_wanted])
        counts = np.bincount(own[is_wanted], minlength=len(owners))[wanted]
        offsets = np.append(0, np.cumsum(counts))
        if counts.max(initial=0) <= 1:
            return texts.take(pa.array(offsets[:-1], mask=counts == 0))
        return pc.binary_join(pa.ListArray.from_arrays(offsets, texts, mask=pa.array(counts == 0)), "")


def _chunks(stream: IO[bytes], within: bytes, unit: bytes, size: int, rest: list[bytes]) -> Iterator[bytes]:
    """The content of the element `within`, cut after whole `unit` elements. What follows it goes to `rest`."""
    markup = stream.read(max(size, 2**16))
    opening = re.search(b"<" + within + rb"(?:\s[^>]*)?(?<!/)>", markup)
    declared = re.search(rb"""encoding=["']([^"']*)""", markup[:100])
    if opening is None or b"<!" in markup[: opening.start()] or (declared and declared[1].lower() != b"utf-8"):
        raise UnusualMarkupError
    markup, closing, unit_end = markup[opening.end() :], b"</" + within + b">", b"</" + unit + b">"
    while (end := markup.find(closing)) < 0:
        if (cut := markup.rfind(unit_end)) >= 0:
            yield markup[: cut + len(unit_end)]
            markup = markup[cut + len(unit_end) :]
        if len(markup) > 4 * CHUNK_BYTES or not (more := stream.read(size)):
            raise UnusualMarkupError
        markup += more
    yield markup[:end]
    rest.append(markup[end:] + stream.read())


def scan_shared_texts(stream: IO[bytes]) -> pa.Array:
    """The workbook's shared texts, in order, found the quick way."""
    parts = []
    for markup in _chunks(stream, b"sst", b"si", CHUNK_BYTES, []):
        tags = _Tags(markup)
        items = tags.named(b"si")
        parts.append(tags.texts_within(items, tags.named(b"t"), np.ones(len(items), np.bool_)).fill_null(""))
    return pa.concat_arrays(parts)


def parse_shared_texts(stream: IO[bytes]) -> pa.Array:
    """The workbook's shared texts, in order, by an XML parser."""
    texts = []
    for _, element in ElementTree.iterparse(stream):
        if element.tag.endswith("}si"):
            texts.append(_rich_text(element))
            element.clear()
    return pa.array(texts, pa.string())


def _rich_text(element: ElementTree.Element) -> str:
    """Without the phonetic guides, which are no part of it."""
    runs = [*element.iterfind("{*}t"), *element.iterfind("{*}r/{*}t")]
    return "".join(_unescaped(run.text or "") for run in runs)


def scan_cells(
    stream: IO[bytes], places: Collection[int] | None, remarks: Remarks, filled_rows: Callable[[Batch], Integers]
) -> Iterator[Batch]:
    """A sheet's cells, found the quick way.

    With `places`, only those columns are given, except in rows that are not among their `filled_rows`.
    """
    rest: list[bytes] = []
    for markup in _chunks(stream, b"sheetData", b"row", CHUNK_BYTES if places else CHUNK_BYTES // 64, rest):
        remarks.hides_rows |= any(mark in markup for mark in (b'n="1"', b'n="true', b"n='")) and bool(
            _HIDDEN_ROW.search(markup)
        )
        cells = _Cells(_Tags(markup))
        wanted = np.ones(len(cells.rows), np.bool_) if places is None else np.isin(cells.places, list(places))
        yield (batch := cells.batch(wanted))
        if (others := ~wanted & ~np.isin(cells.rows, filled_rows(batch))).any():
            yield cells.batch(others)
    remarks.merged += [area.decode() for area in _MERGED.findall(rest[0])]


class _Cells:
    """The cells in the markup of some whole rows."""

    def __init__(self, tags: _Tags) -> None:
        self.tags, self.numbers = tags, tags.named(b"c")
        at = tags.starts[self.numbers] + _REFERENCE_START
        letters, at = self._number_at(at, "A", 26, first_digit=1, most=3)
        self.rows, self.reference_ends = self._number_at(at, "0", 10, first_digit=0, most=7)
        self.places = letters - 1
        if (tags.codes[self.reference_ends] != ord('"')).any() or not (letters.all() and self.rows.all()):
            raise UnusualMarkupError

    def _number_at(
        self, at: Integers, lowest: str, base: int, first_digit: int, most: int
    ) -> tuple[Integers, Integers]:
        """The numbers whose digits start at these positions, and the positions after them."""
        numbers = np.zeros(len(at), np.int64)
        for _ in range(most):
            digits = self.tags.codes[at] - np.uint8(ord(lowest))
            if not (is_digit := digits < base).any():
                break
            numbers, at = np.where(is_digit, numbers * base + digits + first_digit, numbers), at + is_digit
        return numbers, at

    def batch(self, wanted: Flags) -> Batch:
        """The flagged cells."""
        tags = self.tags
        attributes = tags.between(self.reference_ends[wanted], tags.starts[self.numbers[wanted] + 1])
        distinct = attributes.cast(pa.string()).dictionary_encode()
        parsed = [dict(_ATTRIBUTE.findall(text)) for text in distinct.dictionary.to_pylist()]
        types = pa.array([own.get("t", "n") for own in parsed], pa.string()).take(distinct.indices)
        styles = np.array([int(own.get("s") or 0) for own in parsed], np.int64)[distinct.indices.to_numpy()]
        inline, values, formulas = (tags.texts_within(self.numbers, tags.named(n), wanted) for n in (b"t", b"v", b"f"))
        return Batch(self.rows[wanted], self.places[wanted], types, styles, pc.coalesce(inline, values), formulas)


def parse_cells(stream: IO[bytes], remarks: Remarks) -> Iterator[Batch]:
    """All of a sheet's cells, by an XML parser."""
    cells: list[tuple[int, int, str, int, str | None, str | None]] = []
    row = 0
    for _, element in ElementTree.iterparse(stream):
        if element.tag.endswith("}mergeCell"):
            remarks.merged.append(element.get("ref", ""))
        elif element.tag.endswith("}row"):
            row, place = int(float(element.get("r", row + 1))), -1
            remarks.hides_rows |= element.get("hidden") in ("1", "true")
            for cell in element.iterfind("{*}c"):
                row, place = position_of(cell.attrib["r"]) if cell.get("r") else (row, place + 1)
                inline, value = cell.find("{*}is"), cell.findtext("{*}v")
                value = _rich_text(inline) if inline is not None else value and _unescaped(value)
                cells.append((row, place, cell.get("t", "n"), int(cell.get("s") or 0), value, cell.findtext("{*}f")))
            element.clear()
            if cells and row % _PARSED_ROWS in (0, 100):  # The first batch is short, as the header is in it.
                yield _batch_of(cells)
                cells = []
    if cells:
        yield _batch_of(cells)


def _batch_of(cells: list[tuple[int, int, str, int, str | None, str | None]]) -> Batch:
    rows, places, types, styles, values, formulas = zip(*cells, strict=True)
    texts = [pa.array(own, pa.string()) for own in (types, values, formulas)]
    return Batch(np.array(rows), np.array(places), texts[0], np.array(styles), texts[1], texts[2])
