"""`riskbatch init`: a job and a made-up book to start from."""

import shlex
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from riskbatch.cli.terminal import say
from riskbatch.errors import InputError, Problem

_JOB = """\
# `riskbatch check job.toml` validates this job, and `riskbatch run job.toml` runs it.
# Rates and probabilities are decimals, and times are years.

[inputs]                        # each a file, folder, glob or URL, relative to this file
obligors = "book.parquet"       # `riskbatch schema obligors` lists the columns; CSV and xlsx work too
tranches = "tranches.csv"       # optional

# For a file with its own column names, replace the line `obligors` above with:
# [inputs.obligors]
# path = "tape.csv"
# columns = { obligor_id = "Name", exposure = "EAD", pd = "PD" }
# units = { pd = "percent" }
# defaults = { lgd = 0.45 }

[horizon]
years = 5
step = 0.25

[market]
rate = 0.03                     # continuously compounded

[dependence]
copula = "gaussian"
correlation = 0.25              # between two obligors

[measures]
levels = [0.95, 0.99, 0.999]    # of VaR and expected shortfall

[output]
path = "results"
"""
_TRANCHES = """\
tranche_id,attachment,detachment,running_spread
equity,0,0.03,0.05
mezzanine,0.03,0.07,0.01
senior,0.07,0.15,0.01
super_senior,0.15,1,0.01
"""
_OBLIGORS = 100
_PD_RANGES = {"high_yield": (0.008, 0.05), "investment_grade": (0.0005, 0.006)}


def _book() -> bytes:
    place = np.arange(_OBLIGORS)
    portfolios = [
        pa.table(
            {
                "portfolio_id": [name] * _OBLIGORS,
                "obligor_id": [f"firm_{number + 1:03d}" for number in place],
                "exposure": 1e6 * (1 + 7 * place % 4),
                "lgd": np.where(place % 5 == 0, 0.4, 0.6),
                "pd": np.geomspace(*pds, _OBLIGORS).round(5),
            }
        )
        for name, pds in _PD_RANGES.items()
    ]
    sink = pa.BufferOutputStream()
    pq.write_table(pa.concat_tables(portfolios), sink)
    return sink.getvalue().to_pybytes()


def write_starter(folder: Path) -> None:
    """Writes the starter job, its book and its tranches into the folder, and says how to run them."""
    files = {"job.toml": _JOB.encode(), "book.parquet": _book(), "tranches.csv": _TRANCHES.encode()}
    write_new(folder, files)
    say(f"Wrote {', '.join(files)} in {folder}. Run them with:")
    say(f"  riskbatch run {shlex.quote(str(folder / 'job.toml'))}")


def write_new(folder: Path, files: dict[str, bytes]) -> None:
    """Writes the files, given by name, into the folder; if any of them exists, raises `InputError` and writes none."""
    if folder.exists() and not folder.is_dir():
        raise InputError([Problem("is a file; name a folder", file=str(folder))])
    if taken := [folder / name for name in files if (folder / name).exists() or (folder / name).is_symlink()]:
        raise InputError(Problem("exists, and init replaces nothing; name another folder", str(f)) for f in taken)
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        (folder / name).write_bytes(content)
