"""One file's cells as our columns, in our types and units."""

import unicodedata
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.arrays import Flags, Floats, Integers
from riskbatch.errors import Problem
from riskbatch.reading.cast import EXPECTED, WrongTypeError, blanked, cast_cells, may_contain, plain_cells
from riskbatch.reading.currency_codes import as_code
from riskbatch.reading.dates import read_dates
from riskbatch.reading.formats.cells import Cells
from riskbatch.reading.frequencies import EXPECTED_FREQUENCY, as_payments
from riskbatch.reading.header_words import folded, lone_unit, quoted
from riskbatch.reading.numerals import SIGNS, Numerals, decimal_mark, divided, numerals, values_of
from riskbatch.reading.source import MATRIX_LABEL, UNIT_DIVISORS, Layout, units_of
from riskbatch.reading.units import Heading, doubts_of_unit, doubts_without_unit, tenors_in_years, unconfirmed_unit
from riskbatch.tables.limits import MOST_TEXT_BYTES
from riskbatch.tables.rows import Finding
from riskbatch.tables.schema import Column, TableSchema

_NUMERIC = ("number", "integer", "number or word")
_SIGN_UNITS = {SIGNS.index("%"): "percent", SIGNS.index("bp"): "bp"}
_DASHES = pa.array(["-", "--", "\u2013", "\u2014"])
_FREQUENCY = "payments_per_year"
_ROUNDED_ID = r"^\d(?:[.,]\d+)?E\+\d\d$"


def column_of(schema: TableSchema, name: str) -> Column:
    """The declaration of a column that the table is known to have. A matrix has labels and numbers of any name."""
    if schema.matrix:
        return Column(name, "", kind="text" if name == MATRIX_LABEL else "number")
    column = schema.column(name)
    assert column is not None
    return column


class Conversion:
    """Converts the cells of one file piece. `headers` gives the file's header for each of our columns."""

    def __init__(self, schema: TableSchema, layout: Layout, cells: Cells, headers: Mapping[str, str]) -> None:
        self.schema, self.layout, self.cells, self.headers = schema, layout, cells, headers
        self.columns: dict[str, pa.ChunkedArray] = {}
        self.failures: list[Finding] = []
        """Cells that cannot be used."""
        self.errors: list[Problem] = []
        self.warnings: list[Problem] = []
        self.notes: dict[str, list[str]] = defaultdict(list)
        """By column, what was done to understand it."""
        self.mark = "."
        self.currencies: dict[str, pa.ChunkedArray] = {}
        """By column of money, the sign or code in each cell. Only columns that have some."""
        self.skipped_texts: Mapping[str, Sequence[str]] = {}
        """By header, the cells in the rows that the job skips, which may give a unit."""

    def run(self) -> None:
        """Fills `columns`, in our types and units, and notes what failed or is in doubt."""
        declared = {name: column_of(self.schema, name) for name in self.headers}
        raw = {name: cells for name in self.headers if (cells := self._tidy(name, declared[name])) is not None}
        if _FREQUENCY in raw and raw[_FREQUENCY].type == pa.string():
            raw[_FREQUENCY] = self._read_frequencies(raw[_FREQUENCY])
        for name, cells in raw.items():
            is_time = declared[name].unit == "years" and cells.type == pa.string() and name not in self.layout.units
            if is_time and (years := tenors_in_years(cells)) is not None:
                self.columns[name] = years
                self.notes[name].append("tenors")
        raw = {name: cells for name, cells in raw.items() if name not in self.columns}
        written = {
            name: numerals(cells, self.cells.numeric.get(self.headers[name]), is_money=declared[name].unit == "money")
            for name, cells in raw.items()
            if cells.type == pa.string() and declared[name].kind in _NUMERIC
        }
        if written:
            self.mark = self.layout.decimal or decimal_mark(
                written, self.cells.rows, assumes_point=self.cells.assumes_point
            )
        for name, cells in raw.items():
            if name in written and declared[name].kind == "number or word":
                self._check_factors(written[name], raw.get("operation"))
                cells = self._read_words(written[name], cells)
            elif name in written:
                cells = self._read_numbers(name, declared[name], written[name])
            elif declared[name].kind == "date":
                cells = self._read_dates(name, cells)
            self._cast(name, declared[name], cells)
            if name in self.columns and declared[name].kind == "text":
                self._check_text(name)
                self._relabel(name)
                self._respell(name, declared[name])
            elif name in self.columns and name not in written and declared[name].kind == "number":
                self.columns[name] = self._in_our_unit(name, declared[name], self.columns[name], None)

    def _wrong_type(self, name: str, column: Column) -> None:
        stored = self.cells.table[self.headers[name]].type
        reason = f"is stored as {stored}, but each cell must be {EXPECTED[column.kind]}"
        if "binary" in str(stored):
            reason = "is stored as bytes that are not UTF-8 text; export it as UTF-8"
        elif not column.required:
            reason += f"; if it means something else, set ignore = [{quoted(self.headers[name])}] for this input"
        self.errors.append(Problem(reason, column=name))

    def _tidy(self, name: str, column: Column) -> pa.ChunkedArray | None:
        """Text in which an empty cell is null. Parquet and Arrow keep their spaces, as no hand typed them."""
        cells = self.cells.table[self.headers[name]]
        if self.cells.first_column is not None and column.kind not in _NUMERIC:
            cells = _normal(pc.utf8_trim_whitespace(cells)) if may_contain(cells, "[^!-~]") else cells
            if may_contain(cells, '="'):  # Exports write ="007" to keep Excel from dropping the zeros.
                cells = pc.replace_substring_regex(cells, '^="(.*)"$', r"\1")
        elif column.kind == "text" and not self.layout.missing:
            return cells
        try:
            cells = plain_cells(cells)
        except pa.ArrowInvalid:
            self._wrong_type(name, column)
            return None
        if self.layout.missing and cells.type == pa.string():
            marks = pa.array([mark.strip().lower() for mark in self.layout.missing])
            return blanked(pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(cells)), marks), cells)
        return cells

    def _fail(self, rows: Flags | Integers, name: str, reason: str) -> None:
        if len((finding := Finding(rows, name, reason)).positions()):
            self.failures.append(finding)

    def _cast(self, name: str, column: Column, cells: pa.ChunkedArray) -> None:
        try:
            self.columns[name], failed = cast_cells(cells, column.kind)
        except WrongTypeError:
            self._wrong_type(name, column)
        else:
            self._fail(failed, name, f"must be {EXPECTED[column.kind]}")

    def _read_dates(self, name: str, cells: pa.ChunkedArray) -> pa.ChunkedArray:
        read = read_dates(cells, self.layout.date_format)
        self.notes[name] += read.notes
        stored = self.cells.dates.get(self.headers[name])
        if stored is not None and stored.any() and _matching(cells, r"^\d\d?[./-]\d\d?[./-]").any():
            reason = (
                "has both dates and text; a spreadsheet may have swapped the day and month of the dates, so check them"
            )
            self.warnings.append(Problem(reason, row=int(self.cells.rows[stored.argmax()]), column=name))
        for rows, reason in read.failures:
            self._fail(rows, name, reason)
        if read.question is not None:
            at, reason = read.question
            self.errors.append(Problem(reason, row=int(self.cells.rows[at]), column=name, value=repr(str(cells[at]))))
        return read.dates

    def _read_frequencies(self, cells: pa.ChunkedArray) -> pa.ChunkedArray:
        words = pc.unique(cells).drop_null().to_pylist()
        self.notes[_FREQUENCY] += [f"{word} as {as_payments(word)}" for word in words if as_payments(word) != word]
        return relabelled(cells, as_payments)

    def _check_factors(self, written: Numerals, operations: pa.ChunkedArray | None) -> None:
        """A scenario that scales by +20% probably means 1.2, and gets 0.2."""
        if operations is not None and operations.type == pa.string() and written.signs is not None:
            is_scale, is_percent = _matching(operations, "^scale$"), written.signs == SIGNS.index("%")
            is_change = _matching(written.text, "^[+-]") | (values_of(written, self.mark).to_numpy() < 100)
            reason = "is read as the factor itself, and not as a change; write 1.2 for 20% more and 0.8 for 20% less"
            for at in np.flatnonzero(is_scale & is_percent & is_change).tolist():
                value = repr(written.text[at].as_py())
                self.warnings.append(Problem(reason, row=int(self.cells.rows[at]), column="value", value=value))

    def _read_words(self, written: Numerals, cells: pa.ChunkedArray) -> pa.ChunkedArray:
        """Numbers are respelt only where they must be, as a word may look like one."""
        words = plain_cells(pc.utf8_trim_whitespace(cells))
        values = values_of(written, self.mark).to_numpy()
        if written.signs is not None:
            for sign, unit in _SIGN_UNITS.items():
                values = np.where(written.signs == sign, divided(values, UNIT_DIVISORS[unit]), values)
        stays = np.isnan(values) | (values == cast_cells(words, "number")[0].to_numpy())
        return pc.if_else(pa.array(stays), words, pa.array(values).cast(pa.string()))

    def _read_numbers(self, name: str, column: Column, written: Numerals) -> pa.ChunkedArray:
        values = values_of(written, self.mark)
        if written.signs is not None:
            values = blanked(pa.array(self._misplaced_signs(name, column, written.signs)), values)
        if column.kind != "integer":
            values = self._in_our_unit(name, column, values, written)
        if values.null_count > written.text.null_count:
            failed = pc.and_(values.is_null(), written.text.is_valid()).to_numpy().copy()
            for finding in self.failures:
                if finding.column == name:  # These cells have their error already.
                    failed[finding.rows] = False
            dashes = pc.is_in(written.text, _DASHES).to_numpy()
            marks = ", ".join(map(quoted, pc.unique(written.text.filter(dashes)).to_pylist()))
            mend = f"set missing = [{marks}] for this input to read it as empty"
            mend += f", with defaults = {{ {name} = 0 }} if it is 0" * bool(column.range.holds(np.zeros(1))[0])
            if not self.schema.matrix:  # There the rest of its row tells.
                self._fail(failed & dashes, name, f"may mean 0 or unknown; {mend}")
            example = EXPECTED_FREQUENCY if name == _FREQUENCY else EXPECTED[column.kind].replace(".", self.mark)
            self._fail(failed & ~dashes, name, f"must be {example}")
        return values

    def _misplaced_signs(self, name: str, column: Column, signs: Integers) -> Flags:
        declared, wrong = self.layout.units.get(name), np.zeros(len(signs), dtype=np.bool_)
        is_currency = signs > max(_SIGN_UNITS)
        if is_currency.any() and column.unit.startswith("money"):
            self.currencies[name] = pa.chunked_array([SIGNS]).take(pa.array(signs, mask=~is_currency))
        for sign in filter(None, np.unique(signs).tolist()):
            unit = _SIGN_UNITS.get(sign)
            suits_column = unit in units_of(column) if unit else column.unit.startswith("money")
            if not suits_column:
                reason = f"cannot be in {SIGNS[sign]}; give {column.description or 'a number'}"
            elif unit and declared not in (None, "decimal", unit):
                reason = f"is in {SIGNS[sign]}, but the job's unit for it is {declared}; correct one of them"
            else:
                self.notes[name].append(f"cells marked {SIGNS[sign]}")
                continue
            self._fail(signs == sign, name, reason)
            wrong |= signs == sign
        return wrong

    def _in_our_unit(
        self, name: str, column: Column, cells: pa.ChunkedArray, written: Numerals | None
    ) -> pa.ChunkedArray:
        """A cell's own % or bp comes first, so that it is never divided twice."""
        declared, signs = self.layout.units.get(name), written and written.signs
        self._check_unit(name, column, cells, signs)
        if (declared is None and signs is None) or not units_of(column):
            return cells
        divisors = np.full(len(cells), UNIT_DIVISORS[declared or "decimal"])
        if signs is not None:
            for sign, unit in _SIGN_UNITS.items():
                divisors[signs == sign] = UNIT_DIVISORS[unit]
        values = divided(cells.to_numpy(), divisors)
        if declared:
            self.notes[name].append(f"in {declared}")
        elif written is not None and not self.schema.matrix:
            self._check_unmarked(name, values, divisors, written)
        return pa.chunked_array([pa.array(values, mask=cells.is_null().to_numpy())])

    def _check_unit(self, name: str, column: Column, cells: pa.ChunkedArray, signs: Integers | None) -> None:
        """Signs that the bare numbers are in another unit than the job's, or than ours if it gives none."""
        header, declared = self.headers[name], self.layout.units.get(name)
        if not units_of(column) or self.schema.matrix:
            return
        above, skipped = self.cells.above.get(header, ""), self.skipped_texts.get(header, ())
        title = self.cells.title
        for own_unit in filter(lone_unit, self.cells.above.values()):  # It speaks of one column only.
            title = title.replace(own_unit, "")
        heading = Heading("" if header == name else header, above, title, skipped)
        values = cells.to_numpy() if signs is None else cells.to_numpy()[signs == 0]
        if declared:
            self.warnings += doubts_of_unit(name, column, heading, values, declared)
        elif error := unconfirmed_unit(name, column, heading):
            self.errors += [error] * bool(np.nan_to_num(values).any())  # 0 is the same in every unit.
        else:
            self.warnings += doubts_without_unit(name, column, heading, values, self.layout)

    def _check_unmarked(self, name: str, values: Floats, divisors: Floats, written: Numerals) -> None:
        """Beside 1.5%, a bare 0.5 has probably lost its sign, and a bare 0.02 is probably a decimal."""
        sizes = np.abs(np.nan_to_num(values))
        marked, bare = (divisors > 1) & (sizes > 0), (divisors == 1) & (sizes > 0)
        if not marked.any() or not bare.any():
            return
        # Halfway, on a log scale, between the usual marked value and the same digits without their sign.
        halfway = np.median(sizes[marked]) * np.sqrt(divisors[marked].min())
        doubtful = bare & (sizes >= halfway)
        mend = f'mark every cell, or set units = {{ {name} = "percent" }} (or "bp", or "decimal") for this input'
        self._fail(doubtful, name, f"has no unit, where other cells have % or bp; {mend}")
        if (read := np.flatnonzero(bare & ~doubtful)).size:
            reason = f"has no unit, where other cells have % or bp, and is read as a decimal; {mend}"
            row, value = int(self.cells.rows[read[0]]), repr(written.text[read[0]].as_py())
            self.warnings.append(Problem(reason, row=row, column=name, value=value))

    def _check_text(self, name: str) -> None:
        cells = self.columns[name]
        lengths = pc.binary_length(cells)
        if (pc.max(lengths).as_py() or 0) > MOST_TEXT_BYTES:
            is_long = pc.greater(lengths, MOST_TEXT_BYTES).fill_null(False)
            reason = f"is longer than the limit of {MOST_TEXT_BYTES:,} bytes; shorten it"
            self._fail(is_long.to_numpy(), name, reason)
            cells = self.columns[name] = blanked(is_long, cells)
        if self.cells.first_column is None:
            return
        lost = _matching(cells, _ROUNDED_ID) if may_contain(cells, r"E\+") else np.zeros(len(cells), dtype=np.bool_)
        if (numeric := self.cells.numeric.get(self.headers[name])) is not None:
            lost |= numeric & _matching(cells, r"^\d{16}")
        self._fail(lost, name, "was made a number by a spreadsheet and has lost digits; export the column as text")
        if name in (self.schema.group_column, "sector"):
            self._check_spellings(name)

    def _check_spellings(self, name: str) -> None:
        seen: dict[str, str] = {}
        for label in pc.unique(self.columns[name]).drop_null().to_pylist():
            if (first := seen.setdefault(folded(label).rstrip("."), label)) != label:
                reason = (
                    f"has both {first!r} and {label!r}, which count as different; if they are one, spell them alike"
                )
                self.warnings.append(Problem(reason, column=name))
                return

    def _relabel(self, name: str) -> None:
        if not (labels := self.layout.labels.get(name)):
            return
        loose = {"".join(folded(label).split()): ours for label, ours in labels.items()}
        distinct = pc.unique(self.columns[name]).drop_null()
        old = distinct.to_pylist()
        new = [labels.get(label.strip()) or loose.get("".join(folded(label).split()), label) for label in old]
        self.columns[name] = pa.chunked_array([new], pa.string()).take(pc.index_in(self.columns[name], distinct))
        self.notes[name] += [f"{label} as {ours}" for label, ours in zip(old, new, strict=True) if label != ours]

    def _respell(self, name: str, column: Column) -> None:
        """Currency codes and the words of a choice count regardless of case and spaces."""
        if name != "currency" and not column.choices:
            return
        choices = {choice.replace("_", " "): choice for choice in column.choices}
        choices |= {folded(choice): choice for choice in column.choices}
        respell = (lambda label: choices.get(folded(label), label)) if choices else as_code
        self.columns[name] = relabelled(self.columns[name], respell)


def relabelled(cells: pa.ChunkedArray, new_label: Callable[[str], str | None]) -> pa.ChunkedArray:
    """Each cell of text replaced by what the function makes of it, which is called once for each distinct one."""
    distinct = pc.unique(cells).drop_null()
    labels = [new_label(label) or None for label in distinct.to_pylist()]
    return pa.chunked_array([labels], pa.string()).take(pc.index_in(cells, distinct))


def _matching(cells: pa.ChunkedArray, pattern: str) -> Flags:
    return pc.match_substring_regex(cells, pattern).fill_null(False).to_numpy().copy()


def _normal(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """One spelling of an accent and of a space, so that ids that look alike are alike."""
    if pc.all(pc.string_is_ascii(cells)).as_py() is not False:
        return cells
    odd = pc.invert(pc.string_is_ascii(cells)).fill_null(False).combine_chunks()
    mended = [unicodedata.normalize("NFC", text).replace("\u00a0", " ") for text in cells.filter(odd).to_pylist()]
    return pa.chunked_array([pc.replace_with_mask(cells.combine_chunks(), odd, pa.array(mended, pa.string()))])
