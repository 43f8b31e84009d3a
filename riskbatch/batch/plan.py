"""Shards, which are ranges of sorted groups that are checked together, and the portions of them that are computed.

The shards depend on the job and its rows alone. `schedule.py` cuts the portions.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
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
_SHARD_SECONDS = (0.5, 4.0)
_SHARDS_WANTED = 64
_LEAST_SECONDS = 1e-6


@dataclass(eq=False)
class PlannedShard:
    """Consecutive groups of one workload, their estimated computing times, and their rows in each input."""

    workload: Workload
    inputs: Mapping[str, DecodedInput]
    groups: pa.Array
    seconds: Floats
    """[group]"""
    spans: dict[str, list[Span]] = field(default_factory=dict)

    def revise(self, seconds: Floats) -> None:
        """Takes these estimates [group]. Those of faulty groups may be any number, or none."""
        self.seconds = np.where(np.isfinite(seconds) & (seconds > _LEAST_SECONDS), seconds, _LEAST_SECONDS)


@dataclass(frozen=True, eq=False)
class Portion:
    """The groups of a shard from `start` to before `stop`, under the scenario with this number."""

    shard: PlannedShard
    scenario: int
    start: int
    stop: int
    position: int
    """Of its first group, counted through all the groups of the base case and then those of each scenario."""
    earlier: str | None = None
    """The name of an interrupted run's receipt for just these groups."""

    def __len__(self) -> int:
        return self.stop - self.start

    @property
    def groups(self) -> pa.Array:
        """The sorted ids."""
        # A slice would be pickled with all of the shard's.
        return self.shard.groups.take(np.arange(self.start, self.stop))

    @property
    def seconds(self) -> Floats:
        """The estimated computing times, [group]."""
        return self.shard.seconds[self.start : self.stop]

    def split(self, places: Iterable[int]) -> list["Portion"]:
        """The portions, none of them empty, that result from cutting after these numbers of groups."""
        edges = sorted({0, len(self), *(min(place, len(self)) for place in places)})
        return [
            replace(
                self, start=self.start + start, stop=self.start + stop, position=self.position + start, earlier=None
            )
            for start, stop in pairwise(edges)
        ]

    def spans(self) -> dict[str, list[Span]]:
        """By input, the rows of these groups and the rows that all groups share."""
        shard = self.shard
        if len(self) == len(shard.groups):
            return shard.spans
        first, last = shard.groups[self.start].as_py(), shard.groups[self.stop - 1].as_py()
        return {
            name: [own for span in spans if (own := _narrowed(span, first, last)).start < own.stop]
            if is_cut_along(shard.inputs[name], shard.workload)
            else spans
            for name, spans in shard.spans.items()
        }


def _narrowed(span: Span, first: str, last: str) -> Span:
    contents = span.bundle.contents
    if span.stop <= contents.ungrouped:
        return span
    before = bisect_left(contents.groups, first, key=pa.StringScalar.as_py)
    through = bisect_right(contents.groups, last, key=pa.StringScalar.as_py)
    start, stop = (contents.ungrouped + int(contents.counts[:count].sum()) for count in (before, through))
    return Span(span.bundle, max(span.start, start), min(span.stop, stop))


def whole_portions(shards: Iterable[PlannedShard], scenario_count: int) -> list[Portion]:
    """Each shard as one portion, for the base case and then for each scenario: the order of the result tables."""
    shards, portions, position = list(shards), [], 0
    for scenario in range(scenario_count):
        for shard in shards:
            portions.append(Portion(shard, scenario, 0, len(shard.groups), position))
            position += len(shard.groups)
    return portions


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
    seconds = np.maximum(workload.seconds(settings, sizes[workload.table.name]), _LEAST_SECONDS)
    edges = cut(seconds, np.sum(list(sizes.values()), axis=0))
    shards = [
        PlannedShard(workload, inputs, groups.take(np.arange(start, stop)), seconds[start:stop])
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
    target = np.clip(seconds.sum() / _SHARDS_WANTED, *_SHARD_SECONDS)
    load = np.cumsum(np.maximum(seconds / target, rows / SHARD_ROWS))
    share = load[-1] / np.ceil(load[-1])
    edges = [0]
    while (start := edges[-1]) < len(load):
        before = load[start - 1] if start else 0.0
        # The slack keeps rounding from leaving a last shard of a few groups.
        reach = load[-1] if load[-1] - before <= 1.25 * share else before + share
        edges.append(max(start + 1, int(np.searchsorted(load, reach, side="right"))))
    return np.array(edges)


def _places(found: DecodedInput, groups: pa.Array) -> list[Integers]:
    """For each bundle, where each of its groups is in `groups`, or -1."""
    own = [bundle.contents.groups for bundle in found.bundles]
    if len(own) == 1 and own[0].equals(groups):
        return [np.arange(len(groups))]
    places = pc.index_in(pa.chunked_array(own, pa.string()), groups).fill_null(-1).to_numpy()
    return np.split(places, np.cumsum([len(ids) for ids in own])[:-1])


def _sizes(found: DecodedInput, places: list[Integers], group_count: int) -> Floats:
    sizes = np.zeros(group_count + 1)
    for bundle, at in zip(found.bundles, places, strict=True):
        sizes[at] += bundle.contents.counts
    return sizes[:-1]
