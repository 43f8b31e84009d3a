"""Shards: ranges of sorted groups of about equal cost. The plan depends on the job and its rows alone."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.arrays import Floats, Integers
from riskbatch.batch.inputs.extracts import Span, groups_of, is_cut_along, labelled_spans, ungrouped_spans, whole_spans
from riskbatch.batch.inputs.intake import DecodedInput
from riskbatch.job.settings import Settings
from riskbatch.job.workload import Workload

SHARD_ROWS = 100_000
SHARD_SECONDS = (0.5, 4.0)
"""Below the first, a shard's overhead shows; above the second, the last shards leave workers idle."""
_SHARDS_WANTED = 64


@dataclass(eq=False)
class PlannedShard:
    """Consecutive groups of one workload, their estimated computing time, and their rows in each input."""

    workload: Workload
    inputs: Mapping[str, DecodedInput]
    groups: pa.Array
    seconds: float
    spans: dict[str, list[Span]] = field(default_factory=dict)


def plan_shards(workload: Workload, inputs: Mapping[str, DecodedInput], settings: Settings) -> list[PlannedShard]:
    """The workload's shards, in the order of their groups. `inputs` are its tables that the job has."""
    main = inputs[workload.table.name]
    groups = groups_of(main)
    if not len(groups):
        return []
    places = {name: _places(found, groups) for name, found in inputs.items() if is_cut_along(found, workload)}
    sizes = {name: _sizes(inputs[name], at, len(groups)) for name, at in places.items()}
    is_grouped = main.schema.group_column in main.columns.names
    if not is_grouped:
        sizes[workload.table.name] += main.rows
    settings = workload.planned_as(settings, {name: found.filled_columns for name, found in inputs.items()})
    seconds = np.asarray(workload.seconds(settings, sizes[workload.table.name]), dtype=np.float64)
    edges = cut(seconds, np.sum(list(sizes.values()), axis=0))
    shards = [
        PlannedShard(workload, inputs, groups.take(np.arange(start, stop)), float(seconds[start:stop].sum()))
        for start, stop in pairwise(edges)
    ]
    shard_of_group = np.append(np.repeat(np.arange(len(shards)), np.diff(edges)), -1)
    for name, found in inputs.items():
        if name not in sizes:
            shared = whole_spans(found)
        else:
            shared = [] if found is main and is_grouped else ungrouped_spans(found)
        for shard in shards:
            shard.spans[name] = list(shared)
        for bundle, at in zip(found.bundles, places.get(name, ()), strict=False):
            for position, span in labelled_spans(bundle, shard_of_group[at]):
                shards[position].spans[name].append(span)
    return shards


def cut(seconds: Floats, rows: Floats) -> Integers:
    """The first group of each shard and then the number of groups, [shard + 1], from the cost and size of each [group].

    A heavy group gets a shard of its own.
    """
    target = np.clip(seconds.sum() / _SHARDS_WANTED, *SHARD_SECONDS)
    load = np.cumsum(np.maximum(seconds / target, rows / SHARD_ROWS))
    share = load[-1] / np.ceil(load[-1])
    edges = [0]
    while (start := edges[-1]) < len(load):
        before = load[start - 1] if start else 0.0
        left = load[-1] - before
        # A long job ends on small shards, so that its workers finish together.
        step = share / 4 if load[-1] > _SHARDS_WANTED / 2 and left < 2.5 * share else share
        # The slack keeps rounding from leaving a last shard of a few groups.
        reach = load[-1] if left <= 1.25 * step else before + step
        edges.append(max(start + 1, int(np.searchsorted(load, reach, side="right"))))
    return np.array(edges)


def _places(found: DecodedInput, groups: pa.Array) -> list[Integers]:
    """For each bundle, where each of its groups is in `groups`, or -1."""
    own = [bundle.contents.groups for bundle in found.bundles]
    places = pc.index_in(pa.chunked_array(own, pa.string()), groups).fill_null(-1).to_numpy()
    return np.split(places, np.cumsum([len(ids) for ids in own])[:-1])


def _sizes(found: DecodedInput, places: list[Integers], group_count: int) -> Floats:
    sizes = np.zeros(group_count + 1)
    for bundle, at in zip(found.bundles, places, strict=True):
        sizes[at] += bundle.contents.counts
    return sizes[:-1]
