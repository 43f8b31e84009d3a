"""One task's view of an update: which of its groups keep their earlier results, and what it records for the next."""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.arrays import Flags
from riskbatch.batch.update.digests import group_digests, place_digests
from riskbatch.batch.update.records import NEVER_KEPT, EarlierRecords, TaskRecord, read_record
from riskbatch.errors import Problem
from riskbatch.job.settings import Settings
from riskbatch.job.workload import Workload
from riskbatch.tables.hashing import text_hash
from riskbatch.tables.rows import Rows


def can_be_updated(workload: Workload) -> bool:
    """Whether each row of its results names a group, or a row of the main table. A calibration's do not."""
    main = workload.table
    return not workload.calibrates and all(
        schema.group_column in (main.group_column, main.id_column) for schema in workload.results
    )


class Revision:
    """Some sorted groups as they are now, under one scenario. Those `left_out` have no rows and no results."""

    def __init__(
        self,
        workload: Workload,
        settings: Settings,
        tables: Mapping[str, Rows],
        groups: pa.Array,
        left_out: Collection[str],
    ) -> None:
        self._main, self._tables, self._groups = workload.table, dict(tables), groups
        # An input may matter by being there, even to a group that has no rows in it.
        self._digests = group_digests(settings, tables, self._main, groups) + text_hash(repr(sorted(tables)))
        self._left_out = set(left_out)
        self.kept: dict[str, list[Problem]] = {}
        """The groups whose earlier results hold, each with the warnings that computing it gave."""
        self.sources: list[TaskRecord] = []
        """In order, the earlier tasks that have those results."""

    @cached_property
    def _digest_of(self) -> dict[str, int]:
        pairs = zip(self._groups.to_pylist(), self._digests.tolist(), strict=True)
        return {group: digest for group, digest in pairs if group not in self._left_out}

    @cached_property
    def _places(self) -> dict[str, int]:
        digests = place_digests(self._tables, self._main, self._groups)
        return dict(zip(self._groups.to_pylist(), digests.tolist(), strict=True))

    def consult(self, earlier: EarlierRecords) -> bool:
        """Keeps the groups that are as these records have them, and returns whether there are any."""
        for part in earlier.parts:
            self._keep_unchanged(read_record(f"{earlier.url}/{part}"))
        return bool(self.kept)

    def _keep_unchanged(self, record: TaskRecord) -> None:
        unchanged = {
            group: record.warnings.get(group, [])
            for group, digest in zip(record.groups, record.digests.tolist(), strict=True)
            if digest != NEVER_KEPT
            and self._digest_of.get(group) == digest
            and (group not in record.places or record.places[group] == self._places[group])
        }
        self.kept |= unchanged
        self.sources += [record] if unchanged else []

    def record(self, unfinished: Collection[str], warnings: Sequence[Problem]) -> TaskRecord:
        """The record of all groups but the `unfinished`, given the warnings of those computed and those kept."""
        digests = self._digests
        # Nobody knows which of the computed groups would give again a warning that names none of them.
        if not all(warning.group in self._digest_of for warning in warnings):
            digests = np.where(self._are_among(self.kept), digests, NEVER_KEPT)
        by_group: dict[str, list[Problem]] = {}
        for warning in warnings:
            if warning.group in self._digest_of and warning.group not in unfinished:
                by_group.setdefault(warning.group, []).append(warning)
        quoting = [group for group, own in by_group.items() if any(warning.file or warning.row for warning in own)]
        has_results = ~self._are_among({*unfinished, *self._left_out})
        groups = self._groups.filter(has_results).to_numpy(zero_copy_only=False).tolist()
        return TaskRecord(digests[has_results], groups, by_group, {group: self._places[group] for group in quoting})

    def _are_among(self, chosen: Collection[str]) -> Flags:
        return pc.is_in(self._groups, pa.array(list(chosen), pa.string())).to_numpy(zero_copy_only=False)
