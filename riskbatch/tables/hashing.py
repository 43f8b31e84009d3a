"""A 64-bit hash of each row of a table, by which changed rows are told from unchanged ones."""

import hashlib
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike

from riskbatch.arrays import Values
from riskbatch.kernels.hashes import Hashes as Hashes
from riskbatch.kernels.hashes import add_word_hashes, text_words


def text_hash(text: str) -> np.uint64:
    """The hash of one text."""
    return np.uint64(int.from_bytes(hashlib.sha256(text.encode()).digest()[:8]))


def mixed(values: Hashes, salt: str = "") -> Hashes:
    """The values scrambled one to one, in another way for each `salt`."""
    hashes = np.zeros(len(values), np.uint64)
    add_word_hashes(hashes, _read_only(values, np.uint64), np.ones(len(values), np.bool_), text_hash(salt))
    return hashes


def row_hashes(table: pa.Table, columns: Iterable[str]) -> Hashes:
    """By row, a hash of its cells in these columns. Their order does not count, nor do empty cells."""
    hashes = np.zeros(len(table), np.uint64)
    for name in columns:
        start, salt = 0, text_hash(name)
        for cells in table[name].chunks:
            if cells.null_count < len(cells):
                is_filled = np.array(cells.is_valid()) if cells.null_count else np.ones(len(cells), np.bool_)
                add_word_hashes(hashes[start : start + len(cells)], _words(cells), is_filled, salt)
            start += len(cells)
    return mixed(hashes)


def _words(cells: pa.Array) -> Hashes:
    """64 bits for each cell; any at all for an empty one."""
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if cells.type == pa.date32():
        cells = cells.cast(pa.int32())
    if pa.types.is_integer(cells.type) or cells.type == pa.bool_():
        cells = cells.cast(pa.int64())
    if cells.type in (pa.float64(), pa.int64()):
        return _read_only(cells.buffers()[1], np.uint64, len(cells), cells.offset)
    if cells.type != pa.string():
        cells = pa.array(map(repr, cells.to_pylist()), pa.string())
    _, offsets, text = cells.buffers()
    edges = _read_only(offsets, np.int32, len(cells) + 1, cells.offset)
    return _read_only(text_words(_read_only(text or b"", np.uint8), edges), np.uint64)


def _read_only(memory: pa.Buffer | bytes | Values, kind: DTypeLike, count: int = -1, skipped: int = 0) -> Values:
    """Some of Arrow's buffers are writable and some are not, and a kernel would be compiled for each mixture."""
    values = np.frombuffer(memory, kind, count, skipped * np.dtype(kind).itemsize)
    values.flags.writeable = False
    return values
