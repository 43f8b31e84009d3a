"""Formats that are not read, known by their first bytes, so that a refusal can say what a file is."""

import re

START_BYTES = 1024
"""How much of a file tells its format."""
_SAVE = "save its table as CSV, xlsx or Parquet"
_EXPORT = "export its table as CSV or Parquet"
_RESAVE = "open it in a spreadsheet program and save it as xlsx or CSV"
_UNPACK = "unpack it, or pack it with gzip or zip"
_BINARY = (
    (rb"%PDF-", "a PDF document", "ask its source for the table as CSV or xlsx"),
    (rb"ORC[^\w ,;|-]", "an ORC file", _EXPORT),
    (rb"Obj\x01", "an Avro file", _EXPORT),
    (rb"FEA1", "a Feather 1 file", "save it as Feather 2 or Parquet"),
    (rb"PARE.{0,16}[\x00-\x08]", "an encrypted Parquet file", "save a copy without encryption"),
    (rb"SQLite format 3\x00", "an SQLite database", _EXPORT),
    (rb".{8}DUCK.\x00", "a DuckDB database", _EXPORT),
    (rb".{4}Standard (Jet|ACE) DB", "an Access database", _EXPORT),
    (rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}", "a SAS data set", _EXPORT),
    (rb"<stata_dta>", "a Stata data set", _EXPORT),
    (rb"\$FL[23]@", "an SPSS data set", _EXPORT),
    (rb"RD[AX][23]\n|X\n\x00\x00\x00[\x02\x03]", "an R data file", _EXPORT),
    (rb"\x89HDF|MATLAB \d\.\d MAT", "an HDF5 or MATLAB file", _EXPORT),
    (rb"\x93NUMPY", "a NumPy array", _EXPORT),
    (rb"\x80[\x02-\x05]", "a Python pickle", _EXPORT),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a", "an image", "ask its source for the table as CSV or xlsx"),
    (rb"BZh[1-9](1AY|\x17rE)", "packed with bzip2", _UNPACK),
    (rb"\xfd7zXZ", "packed with xz", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "packed with Zstandard", _UNPACK),
    (rb"\x04\x22\x4d\x18", "packed with LZ4", _UNPACK),
    (rb"7z\xbc\xaf", "a 7-Zip archive", _UNPACK),
    (rb"Rar!\x1a", "a RAR archive", _UNPACK),
    (rb".{257}ustar[\x00 ]", "a tar archive", _UNPACK),
)
_TEXT = (
    (rb"(?i)MIME-Version:", "a web archive (MHTML)", _RESAVE),
    (rb"<\?xml.*(urn:schemas-microsoft-com:office:spreadsheet|mso-application)", "an Excel 2003 XML file", _RESAVE),
    (rb"<\?xml.*<office:document", "a flat OpenDocument file (XML)", _RESAVE),
    (rb"(?i)(<[?!].*)?<(!doctype html|html|head|body|meta|table|style|div)[\s>]", "an HTML page", _RESAVE),
    (rb"<\?xml|<[A-Za-z][^<>]*>\s*<", "an XML document", _SAVE),
    (rb"\{\\rtf", "an RTF document", _SAVE),
    (rb'\{\s*"[^\n]*\}\s*\n\s*\{', "JSON lines", _EXPORT),
    (rb'\{\s*"|\[\s*[{\[]', "JSON", _EXPORT),
    (rb"ID;P\w", "a SYLK file", _RESAVE),
    (rb"version https://git-lfs", "a Git LFS pointer", "fetch the file itself with `git lfs pull`"),
    (rb"-----BEGIN PGP", "encrypted with PGP", "decrypt it"),
)
_ZIP_MEMBERS = (
    ("xl/workbook.bin", "a binary workbook (xlsb)", _RESAVE),
    ("word/document.xml", "a Word document", _SAVE),
    ("ppt/presentation.xml", "a PowerPoint presentation", _SAVE),
    ("Index/Document.iwa", "an Apple Numbers or Pages document", "export its table as xlsx or CSV"),
    ("content.xml", "an OpenDocument file, but no spreadsheet", _SAVE),
)


def foreign_format(start: bytes) -> str | None:
    """Why a file that starts with these bytes is refused; None if they show no format that is not read."""
    start = start[:START_BYTES]
    for formats, content in ((_BINARY, start), (_TEXT, start.removeprefix(b"\xef\xbb\xbf").lstrip())):
        for pattern, kind, mend in formats:
            if re.match(pattern, content, re.DOTALL):
                return _reason(kind, mend)
    return None


def foreign_zip(members: list[str]) -> str | None:
    """Why a zip archive with these members is refused, if it is a document of a format that is not read."""
    return next((_reason(kind, mend) for member, kind, mend in _ZIP_MEMBERS if member in members), None)


def _reason(kind: str, mend: str) -> str:
    return f"is {kind}, which is not read; {mend}"
