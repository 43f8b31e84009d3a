"""Warnings, rejected rows, and what was run on which inputs."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from riskbatch.report.blocks import Alert, Block, Note, PageSection
from riskbatch.report.formatting import counted, excerpt, number
from riskbatch.report.page_tables import PageColumn, fact_table, page_table
from riskbatch.storage.load import group_noun
from riskbatch.storage.stored_run import Row, StoredRun
from riskbatch.storage.write import BASE_SCENARIO

_REJECTIONS, _WARNINGS, _EXAMPLES = 50, 40, 3
_REJECTED_FIELDS = (
    PageColumn("scenario", "Scenario", "text"),
    PageColumn("group", "Left out", "text"),
    PageColumn("file", "File", "text"),
    PageColumn("row", "Row", "count"),
    PageColumn("id", "Id", "text"),
    PageColumn("column", "Column", "text"),
    PageColumn("value", "Value", "text"),
    PageColumn("reason", "Reason", "text"),
)
_INPUT_FIELDS = (
    PageColumn("name", "Input", "text"),
    PageColumn("path", "Path", "text"),
    PageColumn("files", "Files", "count"),
    PageColumn("rows", "Rows", "count"),
    PageColumn("totals", "Totals", "text"),
    PageColumn("skipped", "Rows skipped", "text"),
    PageColumn("fingerprint", "Fingerprint", "text"),
)
_STEP_FIELDS = (
    PageColumn("name", "Input", "text"),
    PageColumn("step", "Step", "text"),
    PageColumn("effect", "Effect", "text"),
    PageColumn("rows", "Rows", "count"),
    PageColumn("amount", "Amount", "text"),
)


def record_alerts(run: StoredRun) -> Iterator[Alert]:
    """An alert for rejected input and one for warnings, each only if the run has some."""
    if problems := run.size("rejected"):
        groups = [
            f"{count['rejected']:,} of {counted(count['total'], group_noun(table, run.manifest))}"
            for table, count in run.manifest["groups"].items()
            if count["rejected"] and table != "pairs"
        ]
        text = f"Rejected: {', '.join(groups) or 'some input'}, for {counted(problems, 'problem')}."
        yield Alert(f"{text} No figure or total in this report includes what was rejected.", "remarks", is_grave=True)
    counts = {"accuracy": 0, "input": 0}
    for entry in run.manifest["warnings"]:
        counts[entry["category"]] = counts.get(entry["category"], 0) + entry["count"]
    if listed := [counted(count, f"{category} warning") for category, count in counts.items() if count]:
        yield Alert(f"This run gave {' and '.join(listed)}.", "remarks")


def remarks_section(run: StoredRun) -> PageSection:
    """The section that lists the first rejected rows and the commonest warnings."""
    blocks: list[Block] = []
    rejected, total = run.first("rejected", None, _REJECTIONS)
    if rejected:
        rows = [row | {"scenario": None if row["scenario"] == BASE_SCENARIO else row["scenario"]} for row in rejected]
        blocks.append(
            page_table("Rejected rows", _REJECTED_FIELDS, rows, excerpt(len(rows), total, "first", "rejected"))
        )
    if warnings := run.manifest["warnings"]:
        commonest = sorted(warnings, key=lambda entry: -entry["count"])[:_WARNINGS]
        fields = [
            PageColumn("category", "Kind", "text"),
            PageColumn("count", "Count", "count"),
            PageColumn("text", "Examples", "text"),
        ]
        rows = [
            (entry if place == 0 else {}) | {"text": text}
            for entry in commonest
            for place, text in enumerate(entry["examples"][:_EXAMPLES])
        ]
        cut = ""
        if len(warnings) > _WARNINGS:
            cut = f"The {_WARNINGS} commonest of {len(warnings)} kinds; manifest.json has more."
        blocks.append(page_table("Warnings", fields, rows, cut))
    absent = []
    if not rejected:
        absent.append("No row was rejected.")
    if not warnings:
        absent.append("There were no warnings.")
    if absent:
        blocks.append(Note(" ".join(absent)))
    return PageSection("remarks", "Warnings and rejections", blocks)


def run_section(run: StoredRun) -> PageSection:
    """The section on the run's inputs, settings and execution."""
    manifest = run.manifest
    job = dict(manifest["job"])
    sources = job.pop("inputs")
    inputs = [_input_row(name, record, sources.get(name, {})) for name, record in manifest["inputs"].items()]
    if not job.get("calibration", {}).get("model"):
        job.pop("calibration", None)
    layouts = {
        f"inputs.{name}": {k: v for k, v in source.items() if v and k != "path"} for name, source in sources.items()
    }
    settings = {name: text for name, section in (job | layouts).items() if (text := _settings_text(section))}
    execution = {
        "Run id": manifest["run_id"],
        "Started": started(run),
        **({"As of": manifest["as_of"]} if manifest.get("as_of") else {}),
        "Took": f"{number(manifest['timings']['total'], 1)} s, in {counted(manifest['shards'], 'task')}",
        "Versions": ", ".join(f"{name} {version}" for name, version in manifest["versions"].items()),
        "Result rows": ", ".join(f"{name} {table['rows']:,}" for name, table in manifest["tables"].items()),
    }
    note = "A fingerprint is the start of the hash that manifest.json holds of an input."
    blocks = [
        page_table("Inputs", _INPUT_FIELDS, inputs, note),
        *_reconciliation(manifest["inputs"]),
        fact_table("Settings", settings),
        fact_table("Execution", execution),
    ]
    return PageSection("run", "What was run", blocks)


def _reconciliation(inputs: Mapping[str, Row]) -> Iterator[Block]:
    """A table for the inputs in which some rule left out or changed rows."""
    rows = [
        step | {"name": name, "amount": None if step["amount"] is None else number(step["amount"], 2)}
        for name, record in inputs.items()
        if len(steps := record.get("reconciliation", [])) > 2
        for step in steps
    ]
    if rows:
        yield page_table("From the files to the book", _STEP_FIELDS, rows, "Amounts are as the files give them.")


def started(run: StoredRun) -> str:
    """The time at which the run started, as text in UTC."""
    return run.manifest["started"].replace("T", " ").replace("+00:00", " UTC")


def _input_row(name: str, record: Row, source: Row) -> Row:
    totals = (f"{what} {number(total, 2)}" for what, total in record.get("totals", {}).items())
    if len(by_currency := record.get("totals_by_currency", {})) > 1:
        totals = (f"{code} {number(total, 2)}" for code, total in by_currency.items())
    skipped = (f"{count:,} {cause}" for cause, count in record.get("skipped", {}).items())
    return record | {
        "name": name,
        "path": source.get("path") or "(in memory)",
        "totals": ", ".join(totals) or None,
        "skipped": ", ".join(skipped) or None,
        "fingerprint": record["fingerprint"] and record["fingerprint"][:12],
    }


def _settings_text(section: Mapping[str, Any]) -> str:
    stated = {key: value for key, value in section.items() if value not in (None, [], {})}
    return ", ".join(f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in stated.items())
