"""The one place that turns a file's bytes into cells. Each format is a `Decoder`."""

import contextlib
import csv
import posixpath
import zipfile
import zlib
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from riskbatch.reading.formats.cells import Cells, ColumnChoice, FilePiece, refusal
from riskbatch.reading.formats.delimited import decode_text
from riskbatch.reading.formats.encoding import GZIP_MARK
from riskbatch.reading.formats.workbook import decode_workbook
from riskbatch.storage.files import File, open_file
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
    b"PK\x03\x04": "xlsx",
    GZIP_MARK: "text",
}
_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an old (xls) or password-protected workbook",
    b"ORC": "an ORC file",
    b"Obj\x01": "an Avro file",
    b"BZh9": "packed with bzip2",
    b"\xfd7zXZ": "packed with xz",
    b"\x28\xb5\x2f\xfd": "packed with Zstandard",
    b"%PDF": "a PDF document",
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
        form = _format_of(file)
    with _explained(file, form):
        return _DECODERS[form].split(file, form)


def _format_of(file: File) -> str:
    """By the usual endings, which spares a look into the file, and otherwise by its first bytes."""
    if named := [form for form, endings in _ENDINGS.items() if file.name.lower().endswith(endings)]:
        return named[0]
    with open_file(file.url) as stream:
        start = stream.read(8)
    if kinds := [kind for mark, kind in _UNREAD.items() if start.startswith(mark)]:
        raise refusal(f"is {kinds[0]}, which is not read; save it as Parquet, CSV or a plain xlsx", file)
    return next((form for mark, form in _MARKS.items() if start.startswith(mark)), "text")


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
    if piece.table is not None:
        table = piece.table.select(choice.choose(piece.table.column_names))
        return Cells(table, piece.first_row + np.arange(piece.rows), "a table in memory")
    with _explained(piece.file, piece.format):
        return _DECODERS[piece.format].decode(piece, choice)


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
        cause = str(error).strip().partition("\n")[0]
        raise refusal(
            f"cannot be read as {form} ({cause}); export it again, or leave it out with a glob", file
        ) from None


def _split_parquet(file: File, form: str) -> list[FilePiece]:
    with open_file(file.url) as stream:
        footer = pq.read_metadata(stream)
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
    is_packed = form == "xlsx" or file.name.lower().endswith(".gz")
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
}
