"""Random streams that depend on what they are for, never on the worker or the order of rows."""

import hashlib
import json

import numpy as np


def random_stream(seed: int, *purpose: str | int) -> np.random.Generator:
    """The generator for one purpose, such as `random_stream(seed, portfolio_id, "factors", block)`.

    Kernels take it as an argument.
    """
    digest = hashlib.sha256(json.dumps([seed, *purpose], default=int).encode()).digest()
    return np.random.Generator(np.random.SFC64(int.from_bytes(digest, "little")))
