"""Digests of the inputs' contents. Sizes and times are not trusted: copies keep them, and rewrites can."""

import hashlib
from collections.abc import Sequence
from functools import partial
from operator import attrgetter

import pyarrow as pa

from riskbatch.batch.cluster.executor import Executor, Task, TaskContext
from riskbatch.batch.inputs.intake import DecodedInput, batched
from riskbatch.errors import InputError, Problem
from riskbatch.job.identity import digest
from riskbatch.job.job import Job
from riskbatch.storage.files import File, find_files, is_object_store, open_file

_BYTES_A_TASK = 250_000_000
_BLOCK_BYTES = 1 << 18
"""Small enough to stay in the processor's cache."""


def take_fingerprints(inputs: Sequence[DecodedInput], executor: Executor) -> None:
    """Sets each input's `fingerprint`, or raises `InputError` for the files that cannot be read.

    Files are digested where they will be read, which also shows that the workers see what the client does.
    """
    files = list(dict.fromkeys(file for found in inputs for file in _all_files(found)))
    # An object store's ETag already changes with the contents.
    digests: dict[File, str | Problem] = {
        file: file.version for file in files if is_object_store(file.url) and file.version
    }
    batches = list(batched((file for file in files if file not in digests), attrgetter("size"), _BYTES_A_TASK))
    for position, answers in executor.run(Task(partial(_digest_files, batch)) for batch in batches):
        digests |= zip(batches[position], answers, strict=True)
    if problems := [answer for file in files if isinstance(answer := digests[file], Problem)]:
        raise InputError(problems)
    for found in inputs:
        held = [_digest_table(piece.table) for piece in found.pieces if piece.table is not None and not found.files]
        found.fingerprint = digest([held, [(file.name, digests[file], *file.logged) for file in _all_files(found)]])
        contents = [(file.keys, file.member, digests[file], *file.logged) for file in _all_files(found)]
        found.contents_fingerprint = digest([held, contents])


def _all_files(found: DecodedInput) -> list[File]:
    return [*found.files, *found.view.job.joined_files]


def require_unchanged(job: Job, inputs: Sequence[DecodedInput]) -> None:
    """Raises `InputError` if an input's files have changed since they were listed, so that its digest may be stale."""
    for found in inputs:
        layout, joined = found.view.layout, found.view.job.joined_files
        files = find_files(job.inputs[found.schema.name].data, job.folder, layout.version) if found.files else []
        if files != found.files or (joined and find_files(layout.join["path"], job.folder) != joined):
            raise InputError([Problem("changed while it was being read; run again when it is complete", found.name)])


def _digest_files(files: Sequence[File], _: TaskContext) -> list[str | Problem]:
    return [_digest_file(file) for file in files]


def _digest_file(file: File) -> str | Problem:
    hasher, size = hashlib.sha256(), 0
    try:
        with open_file(file.url) as stream:
            while block := stream.read(_BLOCK_BYTES):
                hasher.update(block)
                size += len(block)
    except OSError as error:
        reason = f"cannot be opened ({error.strerror or 'not found'}); every worker must be able to read it"
        return Problem(reason, file.name)
    if file.size and size != file.size:
        mend = "wait until it is complete, and let every worker see the same file"
        return Problem(f"had {file.size:,} bytes when listed but {size:,} when read; {mend}", file.name)
    return hasher.hexdigest()


class _HashingSink:
    closed = False

    def __init__(self) -> None:
        self.hasher = hashlib.sha256()
        self.write = self.hasher.update


def _digest_table(table: pa.Table) -> str:
    sink = _HashingSink()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.hasher.hexdigest()
