"""`riskbatch init --from`: a job for the user's own tape, with the open questions marked."""

import json
import os
import shlex
from collections.abc import Iterator
from pathlib import Path

from riskbatch.cli.init.starter import write_new
from riskbatch.cli.terminal import printable, say
from riskbatch.errors import InputError, Problem
from riskbatch.job.settings import Settings
from riskbatch.job.views import switched
from riskbatch.models.obligors import obligors_schema
from riskbatch.reading.formats.decode import split_file
from riskbatch.reading.survey import Entry, Survey, survey
from riskbatch.report.formatting import counted
from riskbatch.storage.files import find_files, is_url, without_secrets

_MARK = "TODO"
_MOST_QUESTIONS = 10
_TOP = f"""\
# Settle each line marked {_MARK}: remove the # before a proposal to accept it. Then `riskbatch check job.toml`
# shows how each column is understood, and `riskbatch run job.toml` runs the job.

"""
_RATINGS = f"""\
[inputs]
# ratings = "ratings.csv"  # {_MARK}: ratings need a table of `rating` and `pd`, or a matrix as `transitions`

"""
_REST = f"""
[horizon]
years = 1

[dependence]
copula = "gaussian"
correlation = 0.2  # {_MARK}: this is a placeholder, and no tape tells it; give your own, or "basel"

[measures]
levels = [0.95, 0.99, 0.999]

[output]
path = "results"
"""


def write_job_for(tape: str, folder: Path) -> None:
    """Writes a job.toml for the tape into the folder, and prints the questions that it leaves open."""
    pieces = (piece for file in find_files(tape, Path.cwd()) if file.size for piece in split_file(file))
    if (piece := next(pieces, None)) is None:
        raise InputError([Problem("has no rows", without_secrets(tape))])
    found = survey(switched(obligors_schema(), Settings()), piece)
    obligors = "".join(f"{line}\n" for line in _lines(_path_from(folder, tape), found))
    text = _TOP + (_RATINGS if found.needs_ratings else "") + obligors + _REST
    write_new(folder, {"job.toml": text.encode()})
    job = folder / "job.toml"
    questions = [line for line in text.splitlines() if f"# {_MARK}:" in line]
    say(f"Wrote {job}, with {counted(len(questions), 'question')} to settle:")
    for line in questions:
        say(f"  {line}")
    say(f"Then check it with: riskbatch check {shlex.quote(str(job))}")


def _path_from(folder: Path, tape: str) -> str:
    if is_url(tape):
        return without_secrets(tape)
    if Path(tape).expanduser().is_absolute():
        return tape
    return Path(os.path.relpath(Path.cwd() / tape, folder.resolve())).as_posix()


def _lines(path: str, found: Survey) -> Iterator[str]:
    yield "[inputs.obligors]"
    for entry in (Entry("path", path), *found.entries):
        section, _, name = entry.key.partition(".")
        key = f'{section}."{name}"' if "." in name else entry.key
        value = json.dumps(entry.value, ensure_ascii=not str(entry.value).isprintable()).replace("\x7f", r"\u007f")
        question = f"  # {_MARK}: {printable(entry.question)}" if entry.question else ""
        yield f"{'' if entry.is_active else '# '}{key} = {value}{question}"
    for question in found.questions[:_MOST_QUESTIONS]:
        yield f"# {_MARK}: {printable(question)}"
