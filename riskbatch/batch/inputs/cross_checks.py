"""Checks that no workload can make from one shard: they concern whole inputs, or how inputs fit together."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.arrays import Integers
from riskbatch.batch.cluster.executor import Executor, Task, TaskContext
from riskbatch.batch.inputs.extracts import (
    Extract,
    groups_of,
    is_cut_along,
    labelled_spans,
    task_on_rows,
    ungrouped_spans,
    whole_spans,
)
from riskbatch.batch.inputs.intake import DecodedInput
from riskbatch.errors import Problem
from riskbatch.job.job import Job
from riskbatch.job.workload import Workload
from riskbatch.models.catalogue import all_models, model_tables
from riskbatch.scenarios.shock import SCENARIOS
from riskbatch.tables.checks import check_columns
from riskbatch.tables.rows import Finding
from riskbatch.tables.schema import Column

Assignments = Sequence[tuple[Workload, Mapping[str, DecodedInput]]]
"""Each workload of the job, with its tables that the job has."""


def unused_inputs(job: Job, workloads: Sequence[Workload]) -> Iterator[Problem]:
    """An error for each input that none of these workloads would read in this job."""
    if job.inputs.keys() == {SCENARIOS.name}:
        yield Problem("inputs.scenarios has nothing to shock; add an input such as obligors", file=job.file)
    elif SCENARIOS.name in job.inputs and job.is_calibration:
        yield Problem("inputs.scenarios is not used in calibrating; shock the fitted tables in a run", file=job.file)
    for name in (name for name in job.inputs if name != SCENARIOS.name):
        users = [w.table.name for w in workloads if name in (table.name for table in (w.table, *w.side_tables))]
        if not users:
            reason = f"inputs.{name} is not used in calibrating {job.settings.calibration.model!r}; remove it"
            yield Problem(reason, file=job.file)
        elif not any(user in job.inputs for user in users):
            reason = f"inputs.{name} is used only beside {' or '.join(users)}; add that input or remove this one"
            yield Problem(reason, file=job.file)


def overridden_ratings(job: Job, inputs: Sequence[DecodedInput]) -> Iterator[Problem]:
    """A warning for each table of ratings that no row uses, because a default selects another model.

    It is given only where that is certain: the default holds for every row, and nothing can name another model.
    """
    book = next((found for found in inputs if found.schema.name == "obligors"), None)
    if book is None or "model" in book.columns.names or SCENARIOS.name in job.inputs or job.is_calibration:
        return
    unrated = [model for model in all_models().values() if model.selected_by != "rating"]
    selectors = [column for model in unrated for column in model.columns if column.name == model.selected_by]
    defaults = job.inputs["obligors"].layout.defaults
    keys = [name for name in defaults if any(selector.covers(name) for selector in selectors)]
    for table in model_tables():
        if keys and table.name in job.inputs:
            reason = f"inputs.{table.name} is used by no row, as defaults.{keys[0]} comes first; remove one of them"
            yield Problem(reason, file=job.file)


def shared_groups(assignments: Assignments) -> Iterator[Problem]:
    """An error for each group that is in two workloads which write one result table."""
    for (first, inputs), (second, others) in combinations(assignments, 2):
        if {table.name for table in first.results} & {table.name for table in second.results}:
            groups, rival = groups_of(inputs[first.table.name]), others[second.table.name]
            for group in groups.filter(pc.is_in(groups, groups_of(rival))).to_pylist():
                reason = f"is also in {first.table.name}, and their results would be mixed up; rename one of them"
                yield Problem(reason, rival.name, column=second.table.group_column, value=repr(group))


def ungrouped_rows(assignments: Assignments) -> Iterator[Task[list[Problem]]]:
    """Tasks that return an error for each row of a main table that leaves its group column empty."""
    for workload, inputs in assignments:
        main = inputs[workload.table.name]
        if (column := main.schema.group_column) in main.columns.names:
            reason = "is empty; fill it in every row"
            yield from (task_on_rows(_flag, main, [span], column, None, reason) for span in ungrouped_spans(main))


def orphan_rows(inputs: Sequence[DecodedInput], assignments: Assignments) -> Iterator[Task[list[Problem]]]:
    """Tasks that return an error for each row of a side table whose group no main table has."""
    for side in inputs:
        users = [(w, tables[w.table.name]) for w, tables in assignments if side.schema.name in tables]
        cut = [main for workload, main in users if is_cut_along(side, workload)]
        if not cut or len(cut) < len(users) or any(main.schema.name == side.schema.name for main in cut):
            continue
        known = pa.concat_arrays([groups_of(main) for main in cut])
        reason = f"matches no row of {' or '.join(main.schema.name for main in cut)}; correct it or remove the row"
        for bundle in side.bundles:
            matched = pc.is_in(bundle.contents.groups, known).to_numpy(zero_copy_only=False)
            if not matched.all():
                orphans = [span for _, span in labelled_spans(bundle, np.where(matched, -1, 0))]
                yield task_on_rows(_flag, side, orphans, side.schema.group_column, None, reason)


def range_checks(inputs: Sequence[DecodedInput]) -> Iterator[Task[list[Problem]]]:
    """Tasks that return an error for each cell that is wrong whatever the rest says.

    They are for a job too broken for its workloads to check.
    """
    for found in inputs:
        for span in whole_spans(found) if not found.schema.matrix else ():
            yield task_on_rows(_check_ranges, found, [span], found.is_whole)


def _check_ranges(extract: Extract, is_whole: bool, context: TaskContext) -> list[Problem]:
    rows = extract.rows(context)
    declared: dict[str, list[Column]] = {}
    for column in rows.schema.all_columns:
        declared.setdefault(column.name, []).append(column)
    agreed = [
        column if is_whole and column in rows.schema.columns else replace(column, optional=True)
        for column, *others in declared.values()
        if all((other.range, other.choices) == (column.range, column.choices) for other in others)
    ]
    return rows.problems(check_columns(rows, agreed))


def dangling_rows(workload: Workload, inputs: Mapping[str, DecodedInput], executor: Executor) -> list[Problem]:
    """An error for each ungrouped row of a side table that names no row of the main table, or too many.

    Any shard may hold the row that it names, so the whole main table is searched.
    """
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


def _labels(extract: Extract, column: str, context: TaskContext) -> pa.Array:
    return pc.unique(extract.rows(context).table[column]).drop_null()


def _matches(extract: Extract, column: str, wanted: pa.Array, context: TaskContext) -> Integers:
    places = pc.index_in(extract.rows(context).table[column], wanted).drop_null()
    return np.bincount(places.to_numpy(), minlength=len(wanted))


def _flag(extract: Extract, column: str, labels: pa.Array | None, reason: str, context: TaskContext) -> list[Problem]:
    """A problem for each row that has one of the `labels` in the column; without labels, for every row."""
    rows = extract.rows(context)
    flagged = np.arange(len(rows)) if labels is None else np.asarray(pc.is_in(rows.table[column], labels))
    return rows.problems([Finding(flagged, column, reason)])
