"""`riskbatch init --from`: a job for the user's own tape or file of claims, with the open questions marked."""

import csv
import io
import json
import os
import re
import shlex
from collections.abc import Iterator
from pathlib import Path

from riskbatch.cli.init.starter import write_new
from riskbatch.cli.terminal import say
from riskbatch.errors import InputError, Problem
from riskbatch.models.obligors import obligors_schema
from riskbatch.reading.formats.decode import split_file
from riskbatch.reading.header_words import quoted
from riskbatch.reading.survey.proposal import Entry, Survey
from riskbatch.reading.survey.survey import survey
from riskbatch.report.formatting import counted
from riskbatch.storage.files import find_files, is_url, without_secrets
from riskbatch.text import printable

_MARK = "TODO"
_MOST_QUESTIONS = 10
_TOP = f"""\
# Settle each line marked {_MARK}: remove the # before a proposal to accept it. Then `riskbatch check job.toml`
# shows how each column is understood, and `riskbatch run job.toml` runs the job.

"""
_RATINGS = f"""\
# ratings = "ratings.csv"  # {_MARK}: ratings need a table of `rating` and `pd`, or a matrix as `transitions`
"""
_FX_RATES = f"""\
# fx_rates = "fx_rates.csv"  # {_MARK}: several currencies need a table of `currency` and `fx_rate`
"""
_VERSION = """\
# `version`, as in version = 12, reads the Delta table as it was then. The default is the latest.
"""
_TOTAL = """\
# Add the ledger's figure as `total`, as in total = 1234567.89. The run is then refused unless the rows that count
# add up to it, which catches a wrong column, a misread number, and a row that is lost or counted twice.
"""
_REST = f"""
[horizon]
years = 1

[dependence]
copula = "gaussian"
correlation = 0.2  # {_MARK}: this is a placeholder, and no tape tells it; give your own, or "basel"

[measures]
levels = [0.95, 0.99, 0.999]
"""
_STANDARD_CONTRACT = f"""
[pricing]
# convention = "isda"  # {_MARK}: are the upfronts those of standard contracts? That needs the trade date
"""
_RESERVES = f"""\
[inputs]
reserves = "reserves.csv"  # {_MARK}: the file looks like insurance claims; fill in each line's reserve, and its \
premiums and number of claims a year
# treaties = "treaties.csv"  # reinsurance; `riskbatch schema treaties` lists the columns

"""
_COMPANY = f"""
[dependence]
copula = "gaussian"
correlation = 0.2  # {_MARK}: this is a placeholder for that of two lines; give your own

[measures]
levels = [0.995]
companies = true
"""
_OUTPUT = """
[output]
path = "results"
"""


def write_job_for(tape: str, folder: Path) -> None:
    """Writes a job.toml for the tape into the folder, and prints the questions that it leaves open."""
    pieces = (piece for file in find_files(tape, Path.cwd()) if file.size for piece in split_file(file))
    if (piece := next(pieces, None)) is None:
        raise InputError([Problem("has no rows", without_secrets(tape))])
    found = survey(obligors_schema(), piece)
    described = "".join(f"{line}\n" for line in _lines(_path_from(folder, tape), found))
    described += _VERSION * (piece.file.delta is not None)
    if found.reserve_ids:
        text = f"{_TOP}{_RESERVES}[inputs.claims]\n{described}{_COMPANY}{_OUTPUT}"
        files = {"job.toml": text, "reserves.csv": _blank_reserves(found.reserve_ids)}
    else:
        text = _obligors_job(described, found)
        files = {"job.toml": text}
    write_new(folder, {name: content.encode() for name, content in files.items()})
    job = folder / "job.toml"
    questions = [line for line in text.splitlines() if f"# {_MARK}:" in line]
    written = " and ".join(str(folder / name) for name in files)
    say(f"Wrote {written}, with {counted(len(questions), 'question')} to settle:")
    for line in questions:
        say(f"  {line}")
    say(f"Then check it with: riskbatch check {shlex.quote(str(job))}")


def _obligors_job(described: str, found: Survey) -> str:
    others = _RATINGS * found.needs_ratings + _FX_RATES * found.needs_fx_rates
    market = "".join(f"{_line(entry)}\n" for entry in found.market)
    text = _TOP + (others and f"[inputs]\n{others}\n") + f"[inputs.obligors]\n{described}{_TOTAL}"
    text += (market and f"\n[market]\n{market}") + _STANDARD_CONTRACT * found.has_upfronts + _REST
    if found.segments:
        text += f"# segments = {_value(found.segments)}  # splits the capital by each of these columns\n"
    return text + _OUTPUT


def _blank_reserves(reserve_ids: list[str]) -> str:
    """A CSV file with a row for each line, whose figures are left for the user."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(("reserve_id", "initial_reserve", "premium_rate", "claim_rate", "claim_distribution"))
    # It will be opened in a spreadsheet, which must not take a name for a formula.
    writer.writerows((name if name[0].isalnum() else "", "", "", "", "empirical") for name in reserve_ids)
    return text.getvalue()


def _path_from(folder: Path, tape: str) -> str:
    if is_url(tape):
        return without_secrets(tape)
    if Path(tape).expanduser().is_absolute():
        return tape
    return Path(os.path.relpath(Path.cwd() / tape, folder.resolve())).as_posix()


def _line(entry: Entry) -> str:
    section, _, name = entry.key.partition(".")
    key = entry.key if re.fullmatch(r"[A-Za-z0-9_-]*", name) else f"{section}.{quoted(name)}"
    question = f"  # {_MARK}: {printable(entry.question)}" if entry.question else ""
    return f"{'' if entry.is_active else '# '}{key} = {_value(entry.value)}{question}"


def _value(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    return quoted(value) if isinstance(value, str) else json.dumps(value)


def _lines(path: str, found: Survey) -> Iterator[str]:
    yield from map(_line, (Entry("path", path), *found.entries))
    for question in found.questions[:_MOST_QUESTIONS]:
        yield f"# {_MARK}: {printable(question)}"
