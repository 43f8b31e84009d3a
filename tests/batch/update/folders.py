"""A job in a folder whose files a test edits, and the comparison of its update with a fresh run."""

import csv
import shutil
import tomllib
import warnings
from pathlib import Path

import numpy as np

import riskbatch

JOBS = Path(__file__).parents[3] / "jobs"


def read_rows(path):
    with path.open(newline="") as stream:
        return list(csv.DictReader(stream))


def write_rows(path, rows):
    with path.open("w", newline="") as stream:
        writer = csv.DictWriter(stream, list(dict.fromkeys(name for row in rows for name in row)))
        writer.writeheader()
        writer.writerows(rows)


def ordinary_rows(portfolios, names=6):
    random = np.random.default_rng(1)
    return [
        {
            "portfolio_id": portfolio,
            "obligor_id": f"n{name}",
            "exposure": round(random.lognormal(8, 1), 2),
            "lgd": round(random.uniform(0.2, 0.7), 2),
            "pd": round(random.uniform(0.005, 0.08), 4),
        }
        for portfolio in portfolios
        for name in range(names)
    ]


class Desk:
    """`tables` are the inputs as lists of rows, and `job` the other sections. Each run writes them out anew."""

    def __init__(self, folder, tables, job):
        self.folder, self.tables, self.job, self.out = folder, tables, job, folder / "results"

    @classmethod
    def of_example(cls, folder, name):
        job = tomllib.loads((JOBS / name / "job.toml").read_text())
        job.get("output", {}).pop("report", None)
        return cls(folder, {table: read_rows(JOBS / name / file) for table, file in job.pop("inputs").items()}, job)

    def run(self, out, **options):
        for name, rows in self.tables.items():
            write_rows(self.folder / f"{name}.csv", rows)
        inputs = {name: str(self.folder / f"{name}.csv") for name in self.tables}
        with warnings.catch_warnings(action="ignore"):
            return riskbatch.run(self.job | {"inputs": inputs}, out=out, **options)

    def update(self, **options):
        """How many groups the update computed and kept, once it is seen to equal a fresh run."""
        self.run(self.out, update=True, **options)
        shutil.rmtree(self.folder / "fresh", ignore_errors=True)
        updated, fresh = riskbatch.load(self.out), self.run(self.folder / "fresh")
        assert list(updated) == list(fresh)
        for name, table in fresh.items():
            assert updated[name].equals(table, check_metadata=True), name
        for key in ("warnings", "groups", "scenarios", "shocks", "inputs", "job_fingerprint"):
            assert updated.manifest[key] == fresh.manifest[key], key
        return updated.manifest["update"]["computed"], updated.manifest["update"]["kept"]
