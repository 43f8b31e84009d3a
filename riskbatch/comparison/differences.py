"""What two manifests say differently, and which of that makes their figures hard to compare."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

import pyarrow as pa

from riskbatch.comparison.schemas import DIFFERENCES
from riskbatch.errors import Problem
from riskbatch.job.settings import Settings
from riskbatch.portfolio.book.currencies import currency_code
from riskbatch.reading.source import Layout
from riskbatch.report.formatting import counted
from riskbatch.storage.load import Manifest

_FINGERPRINT_DIGITS = 12


def differences_between(old: Manifest, new: Manifest) -> pa.Table:
    """The table `differences`."""
    records = [*old["inputs"].values(), *new["inputs"].values()]
    fingerprint = "contents_fingerprint" if all("contents_fingerprint" in one for one in records) else "fingerprint"
    before, after = _facts(old, fingerprint), _facts(new, fingerprint)
    rows = [
        {"kind": kind, "name": name, "old": before.get((kind, name)), "new": after.get((kind, name))}
        for kind, name in {**after, **before}
        if before.get((kind, name)) != after.get((kind, name))
    ]
    return pa.Table.from_pylist(rows, DIFFERENCES.arrow_schema())


def _facts(manifest: Manifest, fingerprint: str) -> dict[tuple[str, str], str]:
    """A key that an earlier riskbatch did not have counts as its default."""
    job = manifest["job"]
    settings = dict(_flattened(Settings().model_dump(mode="json")))
    settings |= _flattened({name: section for name, section in job.items() if name != "inputs"})
    settings.pop("output.path", None)
    facts = {("run", "as_of"): manifest.get("as_of")} | {("setting", key): value for key, value in settings.items()}
    for name, record in manifest["inputs"].items():
        facts["input", name] = (
            f"{counted(record['rows'], 'row')}, fingerprint {record[fingerprint][:_FINGERPRINT_DIGITS]}"
        )
        keys = _flattened(asdict(Layout()) | job["inputs"][name], f"inputs.{name}.")
        facts |= {("input", key): value for key, value in keys}
    facts |= {("version", name): version for name, version in manifest["versions"].items()}
    return {key: _as_text(value) for key, value in facts.items() if value is not None and value not in ([], ())}


def _flattened(section: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in section.items():
        yield from _flattened(value, f"{prefix}{key}.") if isinstance(value, Mapping) else [(prefix + key, value)]


def _as_text(value: Any) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def caveats(old: Manifest, new: Manifest) -> Iterator[Problem]:
    """A warning for each reason why a change may not mean what it seems to."""
    years, currencies = (
        [run["job"][section].get(key) for run in (old, new)]
        for section, key in (("horizon", "years"), ("market", "currency"))
    )
    if years[0] != years[1]:
        yield Problem(
            f"the runs have different horizons, {years[0]:g} and {years[1]:g} years; each is taken at its own"
        )
    if all(currencies) and len(set(map(currency_code, currencies))) > 1:
        yield Problem(f"the old run is in {currencies[0]} and the new one in {currencies[1]}; nothing is converted")
    losses = [run["job"]["measures"].get("loss", "default") for run in (old, new)]
    if losses[0] != losses[1]:
        yield Problem(f"the old run measures the loss by {losses[0]} and the new one by {losses[1]}")
    for side, run in (("old", old), ("new", new)):
        if problems := run["tables"]["rejected"]["rows"]:
            yield Problem(f"the {side} run rejected input for {counted(problems, 'problem')}, and lacks those figures")
        if count := sum(entry["count"] for entry in run["warnings"] if entry["category"] == "accuracy"):
            yield Problem(f"the {side} run gave {counted(count, 'warning')} on accuracy; its manifest lists them")
