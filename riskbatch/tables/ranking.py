"""The sorted order of a column of text, which is that of its bytes."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.arrays import Flags, Integers, Values

_SAMPLE = 4000
_KEY_BYTES = 8
_KEY_MASKS = np.array([2**64 - 256 ** (_KEY_BYTES - length) for length in range(_KEY_BYTES + 1)], dtype=np.uint64)


class Ranks(NamedTuple):
    """A column of text as positions among its sorted distinct labels."""

    places: Integers
    """Of each cell among the sorted distinct labels; -1 if it is empty."""
    examples: Integers
    """For each of those labels, a cell that holds it."""


def ranks(cells: pa.Array) -> Ranks:
    """Each cell's position among the sorted distinct labels, and for each label a cell that holds it."""
    found = None
    if len(cells) > _SAMPLE and not cells.null_count:
        found = _ranks_if_sorted(cells) or _ranks_by_key(cells)
    return found or _ranks_by_hashing(cells)


def rises(cells: pa.Array, restarts: Flags | bool = False) -> bool:
    """Whether each cell comes after the one before it, other than at `restarts`, which has a flag for each pair."""
    allowed = np.broadcast_to(restarts, len(cells) - 1)
    return not cells.null_count and all(
        (pc.less(part[:-1], part[1:]).to_numpy(zero_copy_only=False) | allowed[: len(part) - 1]).all()
        for part in (cells[:_SAMPLE], cells)
    )


def _ranks_if_sorted(cells: pa.Array) -> Ranks | None:
    """Files are often sorted by their ids, or hold one label throughout."""
    # `equals` compares all the bytes at once, not cell by cell.
    if cells[:-1].equals(cells[1:]):
        return Ranks(np.zeros(len(cells), np.int64), np.zeros(1, np.int64))
    if pc.any(pc.greater(cells[:_SAMPLE], cells[1 : _SAMPLE + 1])).as_py():
        return None
    changes = pc.not_equal(cells[:-1], cells[1:]).to_numpy(zero_copy_only=False)
    firsts = np.append(0, np.flatnonzero(changes) + 1)
    if not rises(cells if len(firsts) == len(cells) else cells.take(firsts)):
        return None
    return Ranks(np.arange(len(firsts)).repeat(np.diff(firsts, append=len(cells))), firsts)


def _ranks_by_key(cells: pa.Array) -> Ranks | None:
    """Ids that rarely repeat sort far faster as numbers, if the first bytes in which they differ tell them apart."""
    if 2 * len(pc.unique(cells[:_SAMPLE])) < _SAMPLE:
        return None
    keys = _keys(cells)
    if 2 * len(np.unique(keys[:_SAMPLE])) < _SAMPLE:
        return None
    order = np.argsort(keys)
    opens = np.append(True, np.diff(keys[order]) > 0)
    tied = np.flatnonzero(~opens)
    if not cells.take(order[tied]).equals(cells.take(order[tied - 1])):
        return None
    places = np.empty(len(cells), dtype=np.int64)
    places[order] = np.cumsum(opens) - 1
    return Ranks(places, order[opens])


def _keys(cells: pa.Array) -> Values:
    """An integer for each cell that sorts as it does: the 8 bytes after the common prefix, padded with zeros."""
    first, last = (end.encode() for end in pc.min_max(cells).as_py().values())
    shared = next((at for at in range(len(first)) if first[at] != last[at]), len(first))
    _, offsets, text = cells.buffers()
    edges = np.frombuffer(offsets, np.int32, len(cells) + 1, 4 * cells.offset)
    padded = np.append(np.frombuffer(text, np.uint8)[edges[0] : edges[-1]], np.zeros(_KEY_BYTES, np.uint8))
    # A big-endian word starts at every byte, so one look-up reads a key. The mask clears the next cell's bytes.
    words: Values = np.ndarray(len(padded) - _KEY_BYTES + 1, ">u8", padded, strides=(1,))
    starts = edges[:-1] - edges[0] + shared
    lengths = np.minimum(np.diff(edges) - shared, _KEY_BYTES)
    return words[starts] & _KEY_MASKS[lengths]


def _ranks_by_hashing(cells: pa.Array) -> Ranks:
    encoded = cells.dictionary_encode()
    order = pc.sort_indices(encoded.dictionary).to_numpy()
    by_code = np.full(len(order) + 1, -1)
    by_code[order] = np.arange(len(order))
    places = by_code[encoded.indices.fill_null(-1).to_numpy()]
    examples = np.empty(len(order) + 1, np.int64)
    examples[places] = np.arange(len(places))
    return Ranks(places, examples[:-1])
