"""Filtered reads of a finished run, a batch at a time, so that no large table is held whole."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from riskbatch.errors import InputError, Problem
from riskbatch.storage.files import locate, store_errors_explained, without_secrets
from riskbatch.storage.load import MANIFEST, read_manifest
from riskbatch.storage.write import BASE_SCENARIO
from riskbatch.tables.schema import TIME_SLACK

Row = dict[str, Any]
SortKeys = Sequence[tuple[str, str]]


def matching(**cells: Any) -> pc.Expression:
    """A filter for the rows with these cells. A list stands for any of its values, and None for an empty cell."""
    condition = pc.scalar(True)
    for name, value in cells.items():
        if isinstance(value, list):
            condition &= pc.field(name).isin(value) if value else pc.scalar(False)
        else:
            condition &= pc.field(name).is_null() if value is None else pc.field(name) == value
    return condition


def in_base(**cells: Any) -> pc.Expression:
    """A filter for the base case's rows with these cells, as in `matching`."""
    return matching(scenario=BASE_SCENARIO, **cells)


class StoredRun:
    """A finished run in its folder. `years` is the job's horizon, and `top_level` its highest confidence level."""

    @store_errors_explained()
    def __init__(self, url: str) -> None:
        self.url = url
        if (manifest := read_manifest(url)) is None:
            raise self.refusal(f"holds no finished run (there is no {MANIFEST}); give the folder that a run wrote")
        self.manifest = manifest
        self.years: float = manifest["job"]["horizon"]["years"]
        self.top_level: float = max(manifest["job"]["measures"]["levels"])
        self._datasets: dict[str, ds.Dataset] = {}

    @cached_property
    def other_horizons(self) -> dict[str, float]:
        """By scenario, the horizon in years, for those scenarios that move it."""
        ends: dict[str, float] = {}
        for name in ("summary", "ruin", "pair_defaults"):
            for part in self.batches(name, pc.field("scenario") != BASE_SCENARIO, ["scenario", "time"]):
                for row in part.group_by("scenario", use_threads=False).aggregate([("time", "max")]).to_pylist():
                    ends[row["scenario"]] = max(row["time_max"], ends.get(row["scenario"], 0.0))
        return {scenario: end for scenario, end in ends.items() if abs(end - self.years) > TIME_SLACK}

    @cached_property
    def at_horizon(self) -> pc.Expression:
        """A filter for the rows of each scenario's last date."""
        condition = (pc.field("time") >= self.years - TIME_SLACK) & ~matching(scenario=list(self.other_horizons))
        for scenario, end in self.other_horizons.items():
            condition |= matching(scenario=scenario) & (pc.field("time") >= end)
        return condition

    def size(self, name: str) -> int:
        """The number of rows of a result table; 0 if the run lacks it."""
        return self.manifest["tables"].get(name, {}).get("rows", 0)

    def beside(self, name: str) -> str:
        """The path or URL of a file in the results folder."""
        return f"{self.url.rstrip('/')}/{name}"

    def schema(self, name: str) -> pa.Schema:
        """The Arrow schema of a result table that the run has."""
        return self._dataset(name).schema

    def batches(
        self, name: str, where: pc.Expression | None = None, columns: Sequence[str] | None = None
    ) -> Iterator[pa.Table]:
        """The rows that meet `where`, a batch at a time. Parts whose statistics rule it out are not read."""
        if not self.size(name):
            return
        dataset = self._dataset(name)
        try:
            for part in dataset.get_fragments():
                with dataset.filesystem.open_input_file(part.path) as stream:
                    groups = [group.id for group in (part if where is None else part.subset(where)).row_groups]
                    for batch in _read_groups(stream, groups, dataset.schema):
                        rows = batch if where is None else batch.filter(where)
                        if rows.num_rows:
                            yield rows.select(columns or rows.column_names)
        except (pa.ArrowInvalid, OSError) as error:
            raise self._damage(name, error) from None

    def table(self, name: str, where: pc.Expression, columns: Sequence[str]) -> pa.Table:
        """These columns of the rows that meet `where`, as one table."""
        parts = list(self.batches(name, where, columns))
        return pa.concat_tables(parts) if parts else self.schema(name).empty_table().select(columns)

    def rows(self, name: str, where: pc.Expression | None = None) -> list[Row]:
        """The rows that meet `where`, each as a dictionary; none if the run lacks the table."""
        return [row for part in self.batches(name, where) for row in part.to_pylist()]

    def first(self, name: str, where: pc.Expression | None, count: int, order: SortKeys = ()) -> tuple[list[Row], int]:
        """The first `count` rows that meet `where`, as stored or in this order, and how many meet it in all."""
        kept, total = None, 0
        for part in self.batches(name, where):
            total += part.num_rows
            kept = leading(part if kept is None else pa.concat_tables([kept, part]), count, order)
        return [] if kept is None else kept.to_pylist(), total

    def sums(self, name: str, where: pc.Expression | None, key: str, columns: Sequence[str] = ()) -> list[Row]:
        """For each value of `key`, in order of appearance, the sums of the columns and the number of `rows`."""
        totals: dict[Any, Row] = {}
        wanted = [([], "count_all"), *((column, "sum") for column in columns)]
        for part in self.batches(name, where, [key, *columns]):
            for found in part.group_by(key, use_threads=False).aggregate(wanted).to_pylist():
                total = totals.setdefault(found[key], {key: found[key], "rows": 0} | dict.fromkeys(columns))
                total["rows"] += found["count_all"]
                for column in columns:
                    if (amount := found[f"{column}_sum"]) is not None:
                        total[column] = (total[column] or 0.0) + amount
        return list(totals.values())

    def require_unchanged(self) -> None:
        """Raises `InputError` if another run has replaced the results since they were opened."""
        if (read_manifest(self.url) or {}).get("run_id") != self.manifest["run_id"]:
            raise self.refusal("another run replaced these results while they were read; try again")

    def refusal(self, reason: str) -> InputError:
        """The error, for the caller to raise, that names this folder and the reason."""
        return InputError([Problem(reason, file=without_secrets(self.url))])

    def _dataset(self, name: str) -> ds.Dataset:
        if name not in self._datasets:
            system, folder = locate(self.url)
            paths = [f"{folder}/{name}/{part}" for part in self.manifest["tables"][name]["parts"]]
            try:
                dataset = ds.dataset(paths, format="parquet", filesystem=system)
                if len(paths) > 1 and name.startswith("fitted_"):  # each part has the columns of its own models
                    schema = pa.unify_schemas([part.physical_schema for part in dataset.get_fragments()])
                    dataset = dataset.replace_schema(schema)
                rows = dataset.count_rows()
            except (pa.ArrowInvalid, OSError) as error:
                raise self._damage(name, error) from None
            if rows != self.size(name):
                raise self.refusal(f"{name} does not have the rows that the manifest lists; rerun with --overwrite")
            self._datasets[name] = dataset
        return self._datasets[name]

    def _damage(self, name: str, error: Exception) -> InputError:
        self.require_unchanged()
        return self.refusal(f"a part of {name} is missing or damaged ({error}); rerun with --overwrite")


def _read_groups(stream: pa.NativeFile, groups: list[int], schema: pa.Schema) -> Iterator[pa.Table]:
    """A dataset's own scanner would run ahead of its reader, and hold most of a large part."""
    file = pq.ParquetFile(stream, buffer_size=1 << 20, pre_buffer=False, page_checksum_verification=True)
    for batch in file.iter_batches(row_groups=groups, use_threads=False) if groups else ():
        yield pa.concat_tables([schema.empty_table(), pa.table(batch)], promote_options="default")


def leading(table: pa.Table, count: int, order: SortKeys) -> pa.Table:
    """The first `count` rows in this order, or as stored if it is empty. Ties keep their stored order."""
    return table.take(pc.sort_indices(table, order)[:count]) if order else table.slice(0, count)


def grouped(rows: Sequence[Row], key: str) -> dict[Any, list[Row]]:
    """The rows by their value of `key`, in order of first appearance."""
    groups: dict[Any, list[Row]] = {}
    for row in rows:
        groups.setdefault(row[key], []).append(row)
    return groups
