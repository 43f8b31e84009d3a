"""The table `causes`: both runs' inputs are read again, and the workers walk from the old book to the new."""

import contextlib
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.batch.cluster.executor import Executor, Progress, Task, TaskContext
from riskbatch.batch.cluster.launch import ClusterOptions, open_executor
from riskbatch.batch.inputs.extracts import (
    Extract,
    Span,
    groups_of,
    is_cut_along,
    labelled_spans,
    ungrouped_spans,
    whole_spans,
)
from riskbatch.batch.inputs.fingerprints import require_unchanged
from riskbatch.batch.inputs.intake import DecodedInput, InputReader
from riskbatch.batch.pipeline import Pipeline
from riskbatch.batch.plan import plan_shards
from riskbatch.comparison.alignment import PORTFOLIO
from riskbatch.comparison.changes import common_levels, horizon_rows
from riskbatch.comparison.rereading import reopened, require_files
from riskbatch.comparison.schemas import CAUSES, declared
from riskbatch.comparison.steps import Steps
from riskbatch.comparison.walk import Explanation, StoredFigures, Walk, explained_figures, figures_in
from riskbatch.errors import Problem
from riskbatch.job.identity import versions
from riskbatch.job.settings import Settings
from riskbatch.job.workload import Shard, Workload
from riskbatch.portfolio.schemas import RISK, SUMMARY
from riskbatch.report.comparison.causes import CAUSE_ORDER
from riskbatch.storage.load import Results
from riskbatch.storage.stored_run import in_base
from riskbatch.tables.rows import Rows
from riskbatch.tables.schema import WHOLE_TABLE


class OpenRun(NamedTuple):
    """One of the two runs: "old" or "new", its folder, and its results."""

    side: str
    url: str
    results: Results


@dataclass
class _ReadRun:
    pipeline: Pipeline
    stored: Mapping[str, pa.Table]
    """The base case's `summary` and `risk` at the horizon."""
    is_reproducible: bool

    def inputs_of(self, workload: Workload) -> dict[str, DecodedInput]:
        names = {schema.name for schema in (workload.table, *workload.side_tables)}
        return {found.schema.name: found for found in self.pipeline.inputs if found.schema.name in names}


def explain_changes(
    old: OpenRun, new: OpenRun, cluster: ClusterOptions, progress: Progress
) -> tuple[pa.Table, list[Problem]]:
    """The table `causes` for the portfolios that both runs have, and the warnings that go with it."""
    if not all(run.results.manifest["tables"].get(SUMMARY.name, {}).get("rows") for run in (old, new)):
        return declared([], CAUSES), [Problem("nothing is explained: that needs portfolios in both runs")]
    for run in (old, new):
        require_files(run.results.manifest, run.side)
    levels, parts = common_levels(old.results, new.results), []
    with contextlib.ExitStack() as stack:
        scratch = [
            stack.enter_context(tempfile.TemporaryDirectory(prefix="riskbatch-")) if cluster.is_this_machine else None
            for _ in (old, new)
        ]
        executor = stack.enter_context(open_executor(cluster))
        pipelines = [reopened(run.results.manifest, run.url, run.side, executor, progress) for run in (old, new)]
        before, after = (_read(*each, executor) for each in zip((old, new), pipelines, scratch, strict=True))
        warnings = list(_caveats(before, after))
        walks = [walk for workload in _explained(after.pipeline) for walk in _walks(workload, before, after, levels)]
        progress.start("Explaining", sum(len(portfolios) for portfolios, _ in walks))
        with contextlib.closing(executor.run(task for _, task in walks)) as answers:
            for position, explanation in answers:
                parts.append(_cause_rows(walks[position][0], levels, explanation))
                warnings += explanation.warnings
                progress.advance(len(walks[position][0]))
    causes = declared(parts, CAUSES).sort_by(PORTFOLIO)
    first, second = (set(run.stored[SUMMARY.name][PORTFOLIO].to_pylist()) for run in (before, after))
    reason = "is not explained, as it is a pool in only one of the runs"
    unexplained = (first & second).difference(pc.unique(causes[PORTFOLIO]).to_pylist())
    return causes, warnings + [Problem(reason, id=portfolio) for portfolio in unexplained]


def _explained(pipeline: Pipeline) -> list[Workload]:
    return [workload for workload in pipeline.workloads if SUMMARY in workload.results]


def _read(run: OpenRun, pipeline: Pipeline, scratch: str | None, executor: Executor) -> _ReadRun:
    stored = {schema.name: horizon_rows(run.results, schema.name).filter(in_base()) for schema in (SUMMARY, RISK)}
    read = _ReadRun(pipeline, stored, run.results.manifest["versions"] == versions())
    inputs = list({found: None for own in _explained(pipeline) for found in read.inputs_of(own).values()})
    InputReader(pipeline.job, executor, pipeline.findings, pipeline.progress, scratch).read(inputs)
    require_unchanged(pipeline.job, inputs)
    pipeline.findings.raise_errors()
    return read


def _caveats(old: _ReadRun, new: _ReadRun) -> Iterator[Problem]:
    if not (old.is_reproducible and new.is_reproducible):
        yield Problem("a run was made with other versions of riskbatch or its libraries; their effect is in `other`")
    if any(source.layout.row_ids for run in (old, new) for source in run.pipeline.job.inputs.values()):
        yield Problem("with row_ids, a row that moves or whose file is renamed counts as an exit and an entry")


class _Side(NamedTuple):
    """One run's part in a task."""

    settings: Settings
    extracts: Mapping[str, Extract]


def _walks(
    workload: Workload, old: _ReadRun, new: _ReadRun, levels: Sequence[float]
) -> Iterator[tuple[pa.Array, Task[Explanation]]]:
    """For each shard of the new run, the portfolios that both runs computed, and the task that explains them."""
    main, runs = workload.table.name, (old, new)
    if main not in old.pipeline.job.inputs:
        return
    known = set(groups_of(old.inputs_of(workload)[main]).to_pylist())
    known = known.intersection(*(run.stored[SUMMARY.name][PORTFOLIO].to_pylist() for run in runs))
    shards = plan_shards(workload, new.inputs_of(workload), new.pipeline.job.settings)
    batches = [own for shard in shards if (own := [name for name in shard.groups.to_pylist() if name in known])]
    portfolios = pa.array([name for batch in batches for name in batch], pa.string())
    figures = [figures_in(run.stored, portfolios, levels) for run in runs]
    extracts = [
        {name: _extracts(found, workload, batches) for name, found in run.inputs_of(workload).items()} for run in runs
    ]
    numbered = any(run.pipeline.job.inputs[main].layout.loan_ids for run in runs)
    end = 0
    for at, batch in enumerate(batches):
        start, end = end, end + len(batch)
        stored = [StoredFigures(own[:, start:end], run.is_reproducible) for own, run in zip(figures, runs, strict=True)]
        sides = [
            _Side(run.pipeline.job.settings, {name: each[at] for name, each in own.items()})
            for own, run in zip(extracts, runs, strict=True)
        ]
        # Each run numbers its bundles from 0, so the old run's take the even keys and the new run's the odd.
        needs = {
            2 * number + place: handle
            for place, side in enumerate(sides)
            for extract in side.extracts.values()
            for number, handle in extract.handles.items()
        }
        walk = Walk(workload, pa.array(batch), levels, *stored)
        yield walk.portfolios, Task(partial(_walk, walk, sides, numbered), needs)


def _extracts(found: DecodedInput, workload: Workload, batches: Sequence[Sequence[str]]) -> list[Extract]:
    """For each batch of portfolios, its rows of the input and those that all portfolios share."""
    if not is_cut_along(found, workload):
        return [Extract.of(found, whole_spans(found))] * len(batches)
    spans: list[list[Span]] = [ungrouped_spans(found) for _ in batches]
    batch_of = {name: at for at, batch in enumerate(batches) for name in batch}
    for bundle in found.bundles:
        labels = np.array([batch_of.get(name, -1) for name in bundle.contents.groups.to_pylist()], np.int64)
        for at, span in labelled_spans(bundle, labels):
            spans[at].append(span)
    return [Extract.of(found, own) for own in spans]


def _walk(walk: Walk, sides: Sequence[_Side], numbered: bool, context: TaskContext) -> Explanation:
    main, shards = walk.workload.table, []
    for place, (settings, extracts) in enumerate(sides):
        held = {number // 2: value for number, value in context.held.items() if number % 2 == place}
        tables = {name: extract.rows(context._replace(held=held)) for name, extract in extracts.items()}
        if PORTFOLIO not in (rows := tables[main.name]).names:
            table = rows.table.append_column(PORTFOLIO, pa.repeat(WHOLE_TABLE, len(rows)))
            tables[main.name] = Rows(rows.schema, table)
        shards.append(Shard(settings, tables, context.map_blocks))
    return walk.explain(Steps(shards[0], shards[1], main, numbered=numbered))


def _cause_rows(portfolios: pa.Array, levels: Sequence[float], explanation: Explanation) -> pa.Table:
    changes, errors = explanation.changes
    portfolio, figure, cause = np.nonzero(~np.isnan(changes))
    names, figure_levels = zip(*explained_figures(levels), strict=True)
    return pa.table(
        {
            PORTFOLIO: portfolios.take(portfolio),
            "figure": pa.array(names).take(figure),
            "level": pa.array(figure_levels, pa.float64()).take(figure),
            "cause": pa.array(CAUSE_ORDER).take(cause),
            "change": changes[portfolio, figure, cause],
            "change_error": errors[portfolio, figure, cause],
        }
    )
