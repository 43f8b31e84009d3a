"""Hashes of a table's cells, added up by row. Arrow's buffers are read in place, so they come read-only."""

import numpy as np
from numpy.typing import NDArray

from riskbatch.arrays import Flags
from riskbatch.kernels.jit import kernel
from riskbatch.kernels.simulation.keyed_draws import scrambled

Hashes = NDArray[np.uint64]
_WORD_BYTES = 8


@kernel
def add_word_hashes(hashes: Hashes, words: Hashes, is_filled: Flags, salt: np.uint64) -> None:
    """Adds to each row's hash that of its 64 bits, if its cell is filled. Each column has its own `salt`."""
    for row in range(len(hashes)):
        hashes[row] += scrambled(words[row] ^ salt) * np.uint64(is_filled[row])


@kernel
def text_words(text: NDArray[np.uint8], edges: NDArray[np.int32]) -> Hashes:
    """By cell, 64 bits that stand for its bytes, which lie between two `edges`."""
    words = np.empty(len(edges) - 1, np.uint64)
    for cell in range(len(words)):
        state = scrambled(np.uint64(edges[cell + 1] - edges[cell]))
        for start in range(edges[cell], edges[cell + 1], _WORD_BYTES):
            word = np.uint64(0)
            for at in range(start, min(start + _WORD_BYTES, edges[cell + 1])):
                word = word << np.uint64(8) | np.uint64(text[np.uint64(at)])
            state = scrambled(state ^ word)
        words[cell] = state
    return words
