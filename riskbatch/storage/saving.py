"""Files that appear whole or not at all."""

import contextlib
import posixpath
import uuid
from collections.abc import Iterator
from typing import BinaryIO

from riskbatch.storage.files import locate, make_folder


@contextlib.contextmanager
def replacing(url: str) -> Iterator[BinaryIO]:
    system, path = locate(url)
    unfinished = f"{posixpath.dirname(path)}/.unfinished-{uuid.uuid4().hex}"
    make_folder(posixpath.dirname(url))
    try:
        with system.open(unfinished, "wb") as stream:
            yield stream
        system.mv(unfinished, path)
    finally:
        if system.exists(unfinished):
            system.rm_file(unfinished)
