"""A 64-bit hash of each row of a table, by which changed rows are told from unchanged ones."""

import hashlib
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

Hashes = NDArray[np.uint64]

_WORD = 8
_LOW_BYTES = np.array([2 ** (8 * count) - 1 for count in range(_WORD + 1)], np.uint64)
"""By count, the mask that keeps so many bytes of a word."""
_ROWS_AT_ONCE = 32_768
"""So that the passes over a column stay in the processor's cache."""


def text_hash(text: str) -> np.uint64:
    """The hash of one text."""
    return np.uint64(int.from_bytes(hashlib.sha256(text.encode()).digest()[:_WORD]))


def mixed(values: Hashes) -> Hashes:
    """The values scrambled one to one, by the output function of SplitMix64."""
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))


def row_hashes(table: pa.Table, columns: Iterable[str]) -> Hashes:
    """By row, a hash of its cells in these columns. Their order does not count, nor do empty cells."""
    hashes = np.zeros(len(table), np.uint64)
    for name in columns:
        start, salt = 0, text_hash(name)
        for batch in table.select([name]).to_batches(_ROWS_AT_ONCE):
            if (cells := batch[0]).null_count < len(cells):
                own = mixed(_cell_bits(cells) ^ salt)
                hashes[start : start + len(cells)] += own * np.asarray(cells.is_valid()) if cells.null_count else own
            start += len(cells)
    return mixed(hashes)


def _cell_bits(cells: pa.Array) -> Hashes:
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if cells.type == pa.date32():
        cells = cells.cast(pa.int32())
    if pa.types.is_integer(cells.type) or cells.type == pa.bool_():
        cells = cells.cast(pa.int64())
    if cells.type in (pa.float64(), pa.int64()):
        return (cells.fill_null(0) if cells.null_count else cells).to_numpy().view(np.uint64)
    return _text_bits(cells if cells.type == pa.string() else pa.array(map(repr, cells.to_pylist()), pa.string()))


def _text_bits(cells: pa.Array) -> Hashes:
    """Every cell's first eight bytes are mixed in at once, then the next eight of those that have more."""
    _, offsets, data = cells.buffers()
    edges = np.frombuffer(offsets, np.int32)[cells.offset : cells.offset + len(cells) + 1].astype(np.int64)
    text = bytes(memoryview(data or b"")[edges[0] : edges[-1]]) + bytes(_WORD)
    word_at = np.ndarray(len(text) - _WORD + 1, "<u8", text, strides=(1,))
    starts, left = edges[:-1] - edges[0], np.diff(edges)
    hashes, rows = mixed(left.astype(np.uint64)), np.arange(len(cells))
    while len(rows):
        hashes[rows] = mixed(hashes[rows] ^ (word_at[starts] & _LOW_BYTES[np.minimum(left, _WORD)]))
        more = left > _WORD
        rows, starts, left = rows[more], starts[more] + _WORD, left[more] - _WORD
    return hashes
