"""Runs the reserves workload, or a whole job, on rows given as dictionaries."""

import pyarrow as pa

import riskbatch
from riskbatch.insurance.ruin.columns import CLAIMS
from riskbatch.insurance.schemas import RESERVES
from riskbatch.insurance.workload import INSURANCE
from riskbatch.job.settings import Settings
from riskbatch.job.workload import Shard
from riskbatch.tables.from_values import literal_rows


def as_rows(schema, rows):
    names = dict.fromkeys(name for row in rows for name in row)
    return literal_rows(schema, {name: [row.get(name) for row in rows] for name in names})


def shard(rows, claims=None, years=1.0, step=None, levels=(0.95, 0.99, 0.999)):
    tables = {"reserves": as_rows(RESERVES, [{"reserve_id": "x"} | row for row in rows])}
    if claims is not None:
        tables["claims"] = literal_rows(CLAIMS, {"reserve_id": "x", "amount": claims})
    return Shard(Settings(horizon={"years": years, "step": step}, measures={"levels": levels}), tables)


def run(rows, **options):
    work = shard(rows, **options)
    assert not INSURANCE.check(work).errors
    return INSURANCE.compute(work)


def as_table(rows):
    return pa.table({name: [row.get(name) for row in rows] for name in dict.fromkeys(k for row in rows for k in row)})


def run_job(workers=0, **job):
    """Lists are inputs and the rest are sections. Rows belong to reserve "x" unless they say otherwise."""
    own = {name: {"reserve_id": "x"} if name != "scenarios" else {} for name, rows in job.items() if type(rows) is list}
    inputs = {name: as_table([default | row for row in job.pop(name)]) for name, default in own.items()}
    return riskbatch.run(job | {"inputs": inputs}, workers=workers)


def figures(row, **options):
    """Every result column of one reserve, as arrays."""
    outcome = run([row], **options)
    assert not outcome.errors
    return {name: table[name].to_numpy() for table in outcome.tables.values() for name in table.column_names}
