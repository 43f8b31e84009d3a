"""Zip files: workbooks, which are packed so, and archives of text files, which are read as a folder is."""

import posixpath
import zipfile
from dataclasses import replace

from riskbatch.errors import Problem
from riskbatch.reading.formats.cells import FilePiece, refusal
from riskbatch.reading.formats.foreign import foreign_zip
from riskbatch.storage.files import File, is_hidden, open_file
from riskbatch.storage.input_file import folder_keys
from riskbatch.storage.table_folders import UNFINISHED, UNFINISHED_WRITE
from riskbatch.tables.limits import oversize

_TABLES = (".csv", ".tsv", ".psv", ".csv.gz", ".tsv.gz")
_PERHAPS_TABLES = (".txt", ".dat", ".tab")
_OTHER_TABLES = (".parquet", ".parq", ".pq", ".arrow", ".feather", ".xlsx", ".xlsm", ".xls", ".ods", ".zip")
_NOTES = ("readme", "read_me", "read me", "licen", "notes")
_ODS = b"application/vnd.oasis.opendocument.spreadsheet"
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
_MOST_MEMBERS = 10_000
_LISTED = 5


def zip_format(file: File) -> str:
    """What a zip file is: `xlsx`, `ods` or `zip`. Raises `InputError` if it is another kind of document."""
    with open_file(file.url) as stream, zipfile.ZipFile(stream) as archive:
        names = archive.namelist()
        if any(member.flag_bits & 1 for member in archive.infolist()):
            raise refusal("is a password-protected zip archive; unpack it", file)
        # Only these two are unpacked in steps, which a limit can stop.
        if any(member.compress_type not in _METHODS for member in archive.infolist()):
            raise refusal("is a zip archive packed by another method than the usual deflate; unpack it", file)
        if "xl/workbook.xml" in names:
            return "xlsx"
        if "mimetype" in names:
            with archive.open("mimetype") as kind:
                if kind.read(len(_ODS)) == _ODS:
                    return "ods"
    if reason := foreign_zip(names):
        raise refusal(reason, file)
    return "zip"


def split_archive(file: File, row_bytes: int) -> list[FilePiece]:
    """A piece for each text file in a zip archive, in order of name, with a row guessed for each `row_bytes`."""
    with open_file(file.url) as stream, zipfile.ZipFile(stream) as archive:
        members = sorted((member for member in archive.infolist() if not member.is_dir()), key=lambda m: m.filename)
    if any(UNFINISHED in member.filename.split("/") for member in members):
        raise refusal(UNFINISHED_WRITE, file)
    members = [member for member in members if not any(map(_is_passed_over, member.filename.split("/")))]
    tables = _tables_among([member.filename for member in members], file)
    if reason := oversize(sum(member.file_size for member in members if member.filename in tables), file.size):
        raise refusal(reason, file)
    pieces = []
    for member in (member for member in members if member.filename in tables):
        name, keys = f"{file.name}/{member.filename}", file.keys + folder_keys(member.filename.split("/")[:-1])
        inner = replace(file, name=name, size=member.compress_size, member=member.filename, keys=keys)
        pieces.append(FilePiece(inner, member.file_size // row_bytes + 1, format="text"))
    if others := [member.filename for member in members if member.filename not in tables]:
        reason = f"is read, but not {_listed(others)} in the same archive; unpack it if they hold rows too"
        pieces[0] = replace(pieces[0], warning=Problem(reason, pieces[0].file.name))
    return pieces


def _is_passed_over(part: str) -> bool:
    return part != "." and is_hidden(part)


def _tables_among(names: list[str], file: File) -> set[str]:
    if len(names) > _MOST_MEMBERS:
        raise refusal(f"holds {len(names):,} files, and the limit is {_MOST_MEMBERS:,}; unpack it", file)
    if len(set(names)) < len(names):
        raise refusal("holds two files of the same name; pack it again with the one that counts", file)
    if others := [name for name in names if name.lower().endswith(_OTHER_TABLES)]:
        raise refusal(f"is a zip archive with {_listed(others)}, and only text files are read in one; unpack it", file)
    tables = {name for name in names if name.lower().endswith(_TABLES)}
    # Beside CSV files, other text is taken for notes on them.
    tables = tables or {name for name in names if _may_be_table(posixpath.basename(name).lower())}
    if not tables:
        held = f"it holds {_listed(names)}" if names else "it is empty"
        raise refusal(f"is a zip archive without a CSV file ({held}); pack the table as CSV", file)
    return tables


def _may_be_table(name: str) -> bool:
    return (name.endswith(_PERHAPS_TABLES) or "." not in name) and not name.startswith(_NOTES)


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names[:_LISTED])) + ", ..." * (len(names) > _LISTED)


def read_member(file: File) -> bytes:
    """The unpacked bytes of a file within an archive, never more than the archive's index promised."""
    assert file.member is not None
    with open_file(file.url) as stream, zipfile.ZipFile(stream) as archive, archive.open(file.member) as member:
        return member.read(archive.getinfo(file.member).file_size + 1)
