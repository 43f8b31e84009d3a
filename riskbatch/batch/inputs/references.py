"""Rows of a side table that leave their group empty and name a row of the main table, which any shard may hold."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.arrays import Integers
from riskbatch.batch.cluster.executor import Executor, Supplies
from riskbatch.batch.inputs.intake import DecodedInput
from riskbatch.batch.plan import ungrouped_spans, whole_spans
from riskbatch.batch.tasks import Extract, task_on_rows
from riskbatch.errors import Problem
from riskbatch.job.workload import Workload
from riskbatch.tables.rows import Finding


def dangling_rows(workload: Workload, inputs: Mapping[str, DecodedInput], executor: Executor) -> list[Problem]:
    main, problems = inputs[workload.table.name], []
    for reference in workload.references:
        side, column = inputs.get(reference.table), reference.column
        if not side or not (spans := ungrouped_spans(side)):
            continue
        if column not in side.columns.names or column not in main.columns.names:
            continue  # the workload's own check says so
        [(_, wanted)] = executor.run([task_on_rows(_labels, side, spans, column)])
        searches = (task_on_rows(_matches, main, [span], column, wanted) for span in whole_spans(main))
        matches = sum((own for _, own in executor.run(searches)), np.zeros(len(wanted), np.int64))
        wrong = {f"matches no row of {main.schema.name}; correct it or remove the row": matches == 0}
        if reference.is_unique:
            wrong[f"matches several rows of {main.schema.name}; give each of them an id of its own"] = matches > 1
        flags = [
            task_on_rows(_flag, side, spans, column, wanted.filter(at), why) for why, at in wrong.items() if at.any()
        ]
        problems += [problem for _, found in executor.run(flags) for problem in found]
    return problems


def _labels(extract: Extract, column: str, given: Supplies) -> pa.Array:
    return pc.unique(extract.rows(given).table[column]).drop_null()


def _matches(extract: Extract, column: str, wanted: pa.Array, given: Supplies) -> Integers:
    places = pc.index_in(extract.rows(given).table[column], wanted).drop_null()
    return np.bincount(places.to_numpy(), minlength=len(wanted))


def _flag(extract: Extract, column: str, labels: pa.Array, reason: str, given: Supplies) -> list[Problem]:
    rows = extract.rows(given)
    return rows.problems([Finding(np.asarray(pc.is_in(rows.table[column], labels)), column, reason)])
