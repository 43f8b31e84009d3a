"""A job as nested keys and values: from a TOML file or a mapping, with `--set` applied."""

import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from riskbatch.errors import InputError, Problem
from riskbatch.reading.formats.encoding import marked_encoding
from riskbatch.tables.limits import MOST_JOB_BYTES

Document = dict[str, Any]
_MOST_REPEATS = 200
_TAPE_ENDINGS = (".csv", ".tsv", ".xlsx", ".parquet")


def read_document(path: Path) -> Document:
    """The keys and values of a TOML file; one that cannot be read as such raises `InputError`."""
    if path.suffix.lower() in _TAPE_ENDINGS:
        mend = "give a job file; `riskbatch init DIR --from FILE` writes one for a tape"
        raise InputError([Problem(f"is a table; {mend}", file=str(path))])
    try:
        with path.open("rb") as stream:
            data = stream.read(MOST_JOB_BYTES + 1)
        if len(data) <= MOST_JOB_BYTES:
            return _parsed(re.sub("\r\n?", "\n", data.decode(marked_encoding(data) or "utf-8")))
        reason = f"is longer than the limit of {MOST_JOB_BYTES:,} bytes; give a job file, which only names the data"
    except FileNotFoundError:
        reason = "the job file does not exist; `riskbatch init DIR` writes one to start from"
    except IsADirectoryError:
        reason = f"is a folder; give the job file, such as {path / 'job.toml'}"
    except OSError as error:
        reason = f"the job file cannot be read: {error.strerror}"
    except UnicodeError:
        reason = "is not UTF-8 text; give a job file in TOML, which names the data under [inputs]"
    except tomllib.TOMLDecodeError as error:
        reason = f"is not valid TOML: {error}"
        if re.search("hex value|Unescaped", reason):
            reason += "; write a Windows path with / or in single quotes"
    except RecursionError:
        reason = "nests lists or tables too deeply to be a job"
    raise InputError([Problem(reason, file=str(path))])


def _parsed(text: str) -> Document:
    """TOML, in which an input's lists and tables may be given several times and add up, as pasted advice does."""
    lines = text.split("\n")
    repeats: list[tuple[Document, tomllib.TOMLDecodeError]] = []
    while True:
        try:
            document = tomllib.loads("\n".join(lines))
            break
        except tomllib.TOMLDecodeError as error:
            if len(repeats) == _MOST_REPEATS or (repeat := _taken_repeat(lines, str(error))) is None:
                raise
            repeats.append((repeat, error))
    for repeat, first_error in repeats:
        if not _merge(document, repeat):
            raise first_error
    # The last digit of a total is its tolerance, even if it is a zero.
    for name, entry in document["inputs"].items() if isinstance(document.get("inputs"), dict) else ():
        if isinstance(entry, dict) and isinstance(entry.get("total"), float):
            entry["total"] = tomllib.loads("\n".join(lines), parse_float=str)["inputs"][name]["total"]
    return document


def _taken_repeat(lines: list[str], error: str) -> Document | None:
    """Empties the line of an input's section that sets a key again, and returns it as a document of its own."""
    if not (place := re.match(r"Cannot .*\(at (?:line (\d+)|end of document)", error)):
        return None
    at = int(place[1] or len(lines)) - 1
    section = next((line for line in reversed(lines[:at]) if re.match(r"\s*\[", line)), "")
    if not re.match(r"\s*\[\s*inputs\.", section) or re.match(r"\s*\[", lines[at]):
        return None
    try:
        repeat = tomllib.loads(f"{section}\n{lines[at]}")
    except tomllib.TOMLDecodeError:
        return None
    lines[at] = ""
    return repeat


def _merge(earlier: Any, later: Any) -> bool:
    """Adds the later lists and tables to the earlier ones. False if the two give one key different values."""
    if isinstance(earlier, dict) and isinstance(later, dict):
        return all(_merge(earlier.setdefault(key, value), value) for key, value in later.items())
    if isinstance(earlier, list) and isinstance(later, list):
        earlier += [entry for entry in later if entry not in earlier]
        return True
    return bool(earlier == later)


def copy_document(value: Any) -> Any:
    """The caller's mapping in the plain types that TOML has, with tables in memory left as they are."""
    if isinstance(value, Mapping):
        return {str(key): copy_document(entry) for key, entry in value.items() if entry is not None}
    if isinstance(value, list | tuple):
        return [copy_document(entry) for entry in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def apply_overrides(document: Document, overrides: Iterable[str]) -> None:
    """Changes the document by each KEY=VALUE, with a dotted key. A value that is not TOML is text."""
    for override in overrides:
        key, equals, text = override.partition("=")
        keys = key.strip().split(".")
        if not equals or not all(keys):
            raise InputError(f"--set {override}: write KEY=VALUE, such as dependence.correlation=0.3")
        section = document
        for depth, name in enumerate(keys[:-1]):
            if keys[:depth] == ["inputs"] and isinstance(section.get(name), str):
                section[name] = {"path": section[name]}
            section = section.setdefault(name, {})
            if not isinstance(section, dict):
                raise InputError(f"--set {override}: {'.'.join(keys[: depth + 1])} is a value and has no keys")
        value, earlier = _value(text.strip()), section.get(keys[-1])
        # A new path for a described input keeps its columns, units and defaults.
        described = keys[:-1] == ["inputs"] and isinstance(earlier, dict) and isinstance(value, str)
        section[keys[-1]] = {**section[keys[-1]], "path": value} if described else value


def _value(text: str) -> Any:
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text
    return value if isinstance(value, str | int | float | list | dict) else text
