"""Reserve ids across inputs, where shards are cut by portfolio or by company and so none of them can judge the ids."""

from collections import Counter
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.arrays import Flags
from riskbatch.batch.cluster.executor import Executor, TaskContext
from riskbatch.batch.inputs.cross_checks import Assignments
from riskbatch.batch.inputs.extracts import Extract, is_cut_along, task_on_rows, whole_spans
from riskbatch.batch.inputs.intake import DecodedInput
from riskbatch.errors import Problem
from riskbatch.tables.rows import Finding

_ID = "reserve_id"


def unmatched_reserves(assignments: Assignments, executor: Executor) -> Iterator[Problem]:
    """An error for each treaty of an unknown reserve and, with companies, each such claim and each repeated id."""
    inputs = {name: found for _, own in assignments for name, found in own.items()}
    mains = [inputs[name] for name in ("reserves", "obligors") if name in inputs]
    by_company = "reserves" in inputs and inputs["reserves"].schema.group_column != _ID
    # Beside obligors, `claims` may be a library of which a job uses a part.
    names = ("treaties", "claims") if by_company and "obligors" not in inputs else ("treaties",)
    sides = [
        inputs[name]
        for name in names
        if any(name in own and not is_cut_along(own[name], workload) for workload, own in assignments)
    ]
    if not sides and not by_company:
        return
    counts = [_counts(main, executor) for main in mains]
    if by_company:
        repeated = {name for name, count in counts[0].items() if count > 1}
        yield from _flagged(mains[0], repeated, "is repeated; give each reserve one row and an id of its own", executor)
    reason = f"matches no row of {' or '.join(main.schema.name for main in mains)}; correct it or remove the row"
    for side in sides:
        yield from _flagged(side, set(side.groups.to_pylist()).difference(*counts), reason, executor)
        if by_company and any(bundle.contents.ungrouped for bundle in side.bundles):
            yield from _flagged(side, {None}, "is missing; give the reserve that the row belongs to", executor)


def _counts(found: DecodedInput, executor: Executor) -> Counter[str]:
    spans = whole_spans(found) if _ID in found.columns.names else []
    return sum((own for _, own in executor.run(task_on_rows(_count, found, [span]) for span in spans)), Counter())


def _count(extract: Extract, context: TaskContext) -> Counter[str]:
    return Counter(extract.rows(context).table[_ID].drop_null().to_pylist())


def _flagged(found: DecodedInput, ids: set[str] | set[None], reason: str, executor: Executor) -> Iterator[Problem]:
    tasks = (task_on_rows(_flag, found, [span], pa.array(ids, pa.string()), reason) for span in whole_spans(found))
    for _, problems in executor.run(tasks) if ids else ():
        yield from problems


def _flag(extract: Extract, ids: pa.Array, reason: str, context: TaskContext) -> list[Problem]:
    rows = extract.rows(context)
    flagged: Flags = pc.is_in(rows.table[_ID], ids).to_numpy() if rows.has(_ID) else ~rows.filled(_ID)
    return rows.problems([Finding(flagged, _ID, reason)])
