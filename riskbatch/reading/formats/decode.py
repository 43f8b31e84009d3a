"""The one place that turns a file's bytes into cells. Each format is a `Decoder`."""

import contextlib
import csv
import posixpath
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from riskbatch.errors import Problem
from riskbatch.reading.formats.archive import split_archive, zip_format
from riskbatch.reading.formats.cells import Cells, ColumnChoice, FilePiece, refusal
from riskbatch.reading.formats.delimited import decode_text
from riskbatch.reading.formats.encoding import GZIP_MARK
from riskbatch.reading.formats.foreign import START_BYTES, foreign_format
from riskbatch.reading.formats.workbooks.workbook import decode_workbook
from riskbatch.reading.headers import Matcher, folded
from riskbatch.storage.files import File, is_outage, open_file
from riskbatch.tables.limits import MOST_BYTES, MOST_ROW_GROUP_ROWS, oversize

__all__ = ["PIECE_ROWS", "FilePiece", "decode", "split_file", "split_table"]

PIECE_ROWS = 250_000
"""The rows that one task aims to decode. Only Parquet files are split, and only between row groups."""
_SHORT_TAIL = 0.01
"""Last rows below this share of a piece join the one before, since a total is known only beside other rows."""
_ROW_BYTES, _PACKED_ROW_BYTES = 50, 15
_ARROW_FILE_MARK = b"ARROW1"
_ENDINGS = {"Parquet": (".parquet", ".parq", ".pq"), "text": (".csv", ".tsv", ".csv.gz", ".tsv.gz")}
_MARKS = {
    b"PAR1": "Parquet",
    _ARROW_FILE_MARK: "Arrow IPC",
    b"\xff\xff\xff\xff": "Arrow IPC",
    b"PK\x03\x04": "zip",
    b"PK\x05\x06": "zip",
    b"\xd0\xcf\x11\xe0": "xls",
    GZIP_MARK: "text",
}


class Decoder(NamedTuple):
    """A format's two steps: a file into pieces, and a piece into cells."""

    split: Callable[[File, str], list[FilePiece]]
    decode: Callable[[FilePiece, ColumnChoice], Cells]


def split_file(file: File) -> list[FilePiece]:
    """The file's pieces, each for one task to decode. Raises `InputError` if its format is not read."""
    if posixpath.basename(file.name).startswith("~$"):  # Excel's lock on an open workbook
        return []
    with _explained(file, "a table"):
        form = "Parquet" if file.delta else _format_of(file)
    if form == "zip":
        ending = posixpath.splitext(file.name)[1].lower().lstrip(".")
        with _explained(file, ending if ending in ("xlsx", "ods") else "a zip archive"):
            form = zip_format(file)
    with _explained(file, form):
        return _DECODERS[form].split(file, form)


def _format_of(file: File) -> str:
    """By the usual endings, which spares a look into the file, and otherwise by its first bytes."""
    if named := [form for form, endings in _ENDINGS.items() if file.name.lower().endswith(endings)]:
        return named[0]
    start = _start_of(file)
    if marked := [form for mark, form in _MARKS.items() if start.startswith(mark)]:
        return marked[0]
    if reason := foreign_format(start):
        raise refusal(reason, file)
    return "text"


def _start_of(file: File) -> bytes:
    with open_file(file.url) as stream:
        return stream.read(START_BYTES)


def split_table(name: str, table: pa.Table) -> list[FilePiece]:
    """The pieces of a table in memory, of about `PIECE_ROWS` rows each; `name` is the input's."""
    file = File("", f"{name} (in memory)", table.nbytes, "")
    tail = int(_SHORT_TAIL * PIECE_ROWS)
    if table.num_rows <= PIECE_ROWS + tail:
        return [FilePiece(file, table.num_rows, table=table)]
    # A slice would carry the whole table's buffers to its worker; a round trip through IPC trims them.
    edges = pairwise([*range(0, table.num_rows - tail, PIECE_ROWS), table.num_rows])
    return [FilePiece(file, stop - start, start + 1, table=_trimmed(table[start:stop])) for start, stop in edges]


def _trimmed(table: pa.Table) -> pa.Table:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return pa.ipc.open_stream(sink.getvalue()).read_all()


def decode(piece: FilePiece, choice: ColumnChoice) -> Cells:
    """The chosen columns of a piece. Raises `InputError` if the file cannot be read."""
    headers: list[str] = []

    def choose(names: Sequence[str]) -> list[str]:
        headers[:] = names
        return choice.choose(names)

    if piece.table is not None:
        table = piece.table.select(choice.choose(piece.table.column_names))
        cells = Cells(table, piece.first_row + np.arange(piece.rows), "a table in memory")
    else:
        with _explained(piece.file, piece.format):
            cells = _DECODERS[piece.format].decode(piece, choice._replace(choose=choose))
    for place, column in enumerate(cells.table.schema):
        if column.type == pa.uuid():
            cells.table = cells.table.set_column(place, column.name, _uuid_texts(cells.table[place]))
    if piece.first_row == 1:
        cells.warnings += _outer_folders(piece.file, choice.matcher, headers)
    if piece.warning:
        cells.warnings.append(piece.warning)
    return cells


def _uuid_texts(ids: pa.ChunkedArray) -> pa.Array:
    stored = ids.cast(pa.binary(16)).to_pylist()
    return pa.array([own and str(uuid.UUID(bytes=own)) for own in stored], pa.string())


def _outer_folders(file: File, matcher: Matcher, headers: Sequence[str]) -> Iterator[Problem]:
    """A warning for each folder in the input's own path that is named like one of our columns that the file lacks."""
    layout, given = matcher.layout, dict(file.keys)
    settled = {*map(folded, (*headers, *layout.ignore, *layout.columns.values()))}
    for key, value in file.outer_keys:
        name = None if folded(key) in settled or matcher.schema.matrix else matcher.meaning(key)
        if name is None or name in matcher.match(headers).headers:
            continue
        read, ignore = f'columns = {{ {name} = "{key}" }}', f'ignore = ["{key}"]'
        if key not in given:
            reason = f"is not read as the column {name}, as it lies above the input; set {read} to read it, or {ignore}"
        elif given[key] == value:
            reason = f"gives every row its {name}; confirm that with {read}, or set {ignore}"
        else:
            continue
        yield Problem(f"the folder '{key}={value}' {reason} for this input", file.name)


@contextlib.contextmanager
def _explained(file: File, form: str) -> Iterator[None]:
    """A decoder's failures become problems of the file."""
    try:
        yield
    except (FileNotFoundError, PermissionError) as error:
        reason = f"cannot be opened ({error.strerror or 'not found'}); every worker must be able to read it"
        raise refusal(reason, file) from None
    except MemoryError:
        raise
    except (pa.ArrowException, OSError, EOFError, UnicodeError, csv.Error, zlib.error, zipfile.BadZipFile) as error:
        if is_outage(error, file.url):
            raise
        cause = str(error).strip().partition("\n")[0]
        raise refusal(
            f"cannot be read as {form} ({cause}); export it again, or leave it out with a glob", file
        ) from None


def _split_parquet(file: File, form: str) -> list[FilePiece]:
    with open_file(file.url) as stream:
        try:
            footer = pq.read_metadata(stream)
        except pa.ArrowInvalid:
            if reason := foreign_format(_start_of(file)):
                raise refusal(reason, file) from None
            raise
    pieces, first_row, rows, groups = [], 1, 0, []
    for group in range(footer.num_row_groups):
        groups.append(group)
        size = footer.row_group(group).num_rows
        if size > MOST_ROW_GROUP_ROWS:
            reason = f"has a row group of {size:,} rows, and the limit is {MOST_ROW_GROUP_ROWS:,}; write smaller ones"
            raise refusal(reason, file)
        rows += size
        later_rows = footer.num_rows - (first_row - 1 + rows)
        if (rows >= PIECE_ROWS and later_rows > _SHORT_TAIL * PIECE_ROWS) or group == footer.num_row_groups - 1:
            pieces.append(FilePiece(file, rows, first_row, tuple(groups)))
            first_row, rows, groups = first_row + rows, 0, []
    return pieces


def _decode_parquet(piece: FilePiece, choice: ColumnChoice) -> Cells:
    delta = piece.file.delta
    with open_file(piece.file.url) as stream:
        parquet = pq.ParquetFile(stream, pre_buffer=False, page_checksum_verification=True)
        headers = parquet.schema_arrow.names
        if delta:
            partitions = dict(piece.file.keys)
            in_file = {name: stored for stored, name in delta.names if stored in headers and name not in partitions}
            names = choice.choose(list(in_file))
            chosen = [in_file[name] for name in names]
        else:
            names = chosen = choice.choose(headers)
        if any(_is_oversize(parquet.metadata.row_group(group), chosen) for group in piece.row_groups):
            reason = f"has a row group that unpacks to more than the limit of {MOST_BYTES / 2**30:g} GiB"
            raise refusal(f"{reason}; write smaller ones", piece.file)
        table = parquet.read_row_groups(piece.row_groups, chosen, use_threads=False)
    if table.num_columns and table.num_rows != piece.rows:
        raise OSError(f"it has {table.num_rows:,} rows where its footer promised {piece.rows:,}")
    rows = piece.first_row + np.arange(piece.rows)
    if delta is None:
        return Cells(table, rows, piece.format)
    cells = Cells(table.select(chosen).rename_columns(names), rows, "the live rows of a Delta table")
    if delta.deleted:
        is_deleted = np.unpackbits(np.frombuffer(delta.deleted, np.uint8), count=int(rows.max(initial=0)))[rows - 1]
        cells.keep_only(is_deleted == 0)
        cells.skipped["deleted"] = int(is_deleted.sum())
    return cells


def _is_oversize(group: Any, chosen: list[str]) -> bool:
    if group.total_byte_size <= MOST_BYTES:
        return False
    columns = map(group.column, range(group.num_columns))
    return sum(c.total_uncompressed_size for c in columns if c.path_in_schema.split(".")[0] in chosen) > MOST_BYTES


def _split_whole(file: File, form: str) -> list[FilePiece]:
    is_packed = form in ("xlsx", "ods") or file.name.lower().endswith(".gz")
    rows = file.size // (_PACKED_ROW_BYTES if is_packed else _ROW_BYTES) + 1
    return [FilePiece(file, rows, format=form)]


def _decode_arrow(piece: FilePiece, choice: ColumnChoice) -> Cells:
    with open_file(piece.file.url) as stream:
        is_file = stream.read(len(_ARROW_FILE_MARK)) == _ARROW_FILE_MARK
        opened = pa.ipc.open_file if is_file else pa.ipc.open_stream
        stream.seek(0)
        headers = opened(stream).schema.names
        chosen = choice.choose(headers)
        stream.seek(0)
        options = pa.ipc.IpcReadOptions(use_threads=False, included_fields=sorted(map(headers.index, chosen)))
        reader = opened(stream, options=options)
        batches, size = [], 0
        for batch in map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader:
            batch.validate(full=True)
            batches.append(batch)
            size += batch.nbytes
            if reason := oversize(size, size):
                raise refusal(reason, piece.file)
    table = pa.Table.from_batches(batches, reader.schema)
    return Cells(table.select(chosen), np.arange(1, table.num_rows + 1), piece.format)


_DECODERS = {
    "Parquet": Decoder(_split_parquet, _decode_parquet),
    "Arrow IPC": Decoder(_split_whole, _decode_arrow),
    "text": Decoder(_split_whole, decode_text),
    "xlsx": Decoder(_split_whole, decode_workbook),
    "xls": Decoder(_split_whole, decode_workbook),
    "ods": Decoder(_split_whole, decode_workbook),
    "zip": Decoder(lambda file, _: split_archive(file, _ROW_BYTES), decode_text),
}
