"""Files that appear whole or not at all."""

import contextlib
import os
import posixpath
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from fsspec.implementations.local import LocalFileSystem

from riskbatch.storage.files import is_object_store, locate, make_folder


@contextlib.contextmanager
def replacing(
    url: str, *, drafts: str | None = None, is_scratch: bool = False, is_synced: bool = True
) -> Iterator[BinaryIO]:
    """A stream whose bytes become the file at `url` when the block ends. After an error the earlier file stays.

    Until then they are in a hidden file in `drafts`, a folder on the same file system, or else beside `url`.
    A file that `is_scratch` dies with its run, so speed comes first: it is not synced, its folder must exist, and an
    object store, whose rename is a copy, gets it directly, even if an error cuts it short.
    A file that is not `is_synced` may be empty or cut short after a power failure, so its reader must notice that.
    """
    system, path = locate(url)
    if not is_scratch:
        make_folder(posixpath.dirname(url))
    elif is_object_store(url):
        with system.open(path, "wb") as stream:
            yield stream
        return
    folder = locate(drafts)[1] if drafts else posixpath.dirname(path)
    draft = f"{folder}/.unfinished-{uuid.uuid4().hex}"
    try:
        if isinstance(system, LocalFileSystem):
            with Path(draft).open("wb") as stream:
                yield stream
                if is_synced and not is_scratch:
                    # Earlier results are removed on the strength of this file, and NFS reports a full disk only now.
                    stream.flush()
                    os.fsync(stream.fileno())
            Path(draft).replace(path)
        else:
            with system.open(draft, "wb") as stream:
                yield stream
            system.mv(draft, path)
    except BaseException:
        with contextlib.suppress(OSError):
            system.rm_file(draft)
        raise


def write_whole(url: str, data: bytes | memoryview, *, drafts: str | None = None, is_synced: bool = True) -> None:
    """Writes bytes that are at hand as `replacing` does. An object store takes them whole, and needs no draft."""
    if is_object_store(url):
        system, path = locate(url)
        system.pipe_file(path, bytes(data))
        return
    with replacing(url, drafts=drafts, is_synced=is_synced) as stream:
        stream.write(data)
