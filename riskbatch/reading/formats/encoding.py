"""A text file's bytes as UTF-8, however they are packed and encoded."""

import codecs
import gzip
import io
import re
from typing import Any, NamedTuple

from riskbatch.errors import Problem
from riskbatch.reading.formats.archive import read_member
from riskbatch.reading.formats.cells import refusal
from riskbatch.reading.formats.foreign import START_BYTES, foreign_format
from riskbatch.storage.files import File, open_file
from riskbatch.tables.limits import oversize

GZIP_MARK = b"\x1f\x8b"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive or workbook",
    b"\xd0\xcf\x11\xe0": "an old (xls) workbook",
    b"PAR1": "Parquet",
    b"ARROW1": "an Arrow file",
}
_CHUNK_BYTES = 2**22
_WESTERN = "cp1252"
_NAME_IT = 'save it as UTF-8, or name its code page, as in encoding = "cp1251", for this input'
_NOT_WESTERN = re.compile(rb"[\xc2-\xdf][\x80-\x9f\xa1-\xbf]|[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]")
"""A UTF-8 letter, a word of another script, or a byte that the code page lacks."""


class Text(NamedTuple):
    """A file's content in UTF-8, and the name of the encoding that it was stored in."""

    data: bytes
    encoding: str
    doubt: Problem | None = None
    """Set if the code page is assumed."""


def marked_encoding(data: bytes) -> str | None:
    """The encoding shown by a byte-order mark or by UTF-16's zero bytes beside Latin letters; else None."""
    if marked := next((encoding for mark, encoding in _MARKS.items() if data.startswith(mark)), None):
        return marked
    even, odd = data[:64:2], data[1:64:2]
    if len(odd) > 1 and (0 in even) != (0 in odd) and max(even.count(0), odd.count(0)) > len(odd) / 2:
        return "utf-16-be" if 0 in even else "utf-16-le"
    return None


def read_text(file: File, declared: str | None) -> Text:
    """The whole file, unpacked and in UTF-8. A byte-order mark overrides the encoding that the job `declared`."""
    if reason := oversize(file.size, file.size):
        raise refusal(reason, file)
    if file.member is not None:
        data = read_member(file)
    else:
        with open_file(file.url) as stream:
            data = stream.read()
    if data.startswith(GZIP_MARK):
        data = _unpacked(io.BytesIO(data), file)
    for mark, kind in _OTHER_FORMATS.items():
        if data.startswith(mark):
            raise refusal(f"is {kind}, not text; unpack it, or give it the ending of its format", file)
    encoding = marked_encoding(data) or declared
    start = data[:START_BYTES]
    if reason := foreign_format(start) or foreign_format(start.decode(encoding or "utf-8", "ignore").encode()):
        raise refusal(reason, file)
    try:
        if encoding is None and data.isascii():
            return Text(data, "UTF-8")
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        return _western(data, error, file, encoding)
    if declared and encoding == declared and not data.isascii() and _is_other_utf8(data, text):
        raise refusal(f"is UTF-8, but the job says {declared}; remove `encoding` for this input", file)
    return Text(text.encode() if encoding else data, (encoding or "utf-8").removesuffix("-sig").upper())


def _is_other_utf8(data: bytes, text: str) -> bool:
    try:
        return data.decode() != text
    except UnicodeDecodeError:
        return False


def _unpacked(packed: Any, file: File) -> bytes:
    parts, size = [], 0
    with gzip.open(packed) as stream:
        while part := stream.read(_CHUNK_BYTES):
            size += len(part)
            if reason := oversize(size, packed.tell()):
                raise refusal(reason, file)
            parts.append(part)
    return b"".join(parts)


def _western(data: bytes, error: UnicodeDecodeError, file: File, encoding: str | None) -> Text:
    """No code page changes a number, so the usual one is assumed where the bytes suit it."""
    before = error.object[: error.start]
    row = before.decode(error.encoding if encoding else "utf-8", "replace").count("\n") + 1
    if encoding:
        raise refusal(f"is not valid {encoding.removesuffix('-sig')} text; save it again as UTF-8", file, row)
    if _NOT_WESTERN.search(data):
        raise refusal(f"is not UTF-8 text (byte {data[error.start]:#x}); {_NAME_IT}", file, row)
    word = re.split(rb'[,;\t|"\r\n]', data[max(0, error.start - 20) : error.start])[-1]
    word += re.split(rb'[,;\t|"\r\n]', data[error.start : error.start + 20])[0]
    reason = (
        f"is not UTF-8, and is read as Windows Western, which gives {word.decode(_WESTERN)!r}; "
        f'confirm that with encoding = "{_WESTERN}" for this input, or name another code page'
    )
    return Text(data.decode(_WESTERN).encode(), _WESTERN.upper(), Problem(reason, file.name, row))
