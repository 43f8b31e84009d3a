"""What `riskbatch check` shows of each input: how it was read, and the figures to reconcile."""

from typing import Any

from riskbatch.cli.terminal import say, show_grid
from riskbatch.report.formatting import counted


def show_input(name: str, record: dict[str, Any]) -> None:
    """Prints an input's size, totals and columns from `record`, its entry in the manifest."""
    say(f"{name}: {counted(record['rows'], 'row')} in {counted(record['files'], 'file')}")
    for form in record["read_as"]:
        say(f"  read as: {form}")
    if record["skipped"]:
        say("  rows skipped: " + ", ".join(f"{count:,} {cause}" for cause, count in record["skipped"].items()))
    by_currency = [f"{code} {_amount(own)}" for code, own in record["totals_by_currency"].items()]
    is_mixed = len(by_currency) > 1
    for what, total in record["totals"].items():
        say(f"  total {what}: " + (", ".join(by_currency) if is_mixed else _amount(total)))
    if record["unread"]:
        say(f"  columns not read: {', '.join(record['unread'])}")
    if len(steps := record["reconciliation"]) > 2:
        lines = [(step["step"], step["effect"], f"{step['rows']:,}", _amount(step["amount"])) for step in steps]
        amounts = [what + ", currencies added unconverted" * is_mixed for what in record["totals"]]
        show_grid("", ("step", "effect", "rows", *amounts), lines)
    if record["columns"]:
        rows = [(ours, _origin(column), _treatment(column)) for ours, column in record["columns"].items()]
        show_grid("", ("column", "from", "remarks"), rows)
    else:
        say()


def _amount(total: float | None) -> str:
    if total is None:
        return "not finite"
    return f"{total:,.2f}" if abs(total) >= 100 else f"{total:.10g}"


def _origin(column: dict[str, Any]) -> str:
    return ", ".join(map(repr, column["from"])) or "the job"


def _treatment(column: dict[str, Any]) -> str:
    counts = [(column["defaulted"], "default in"), (column["empty"], "empty in")]
    return "; ".join([*column["notes"], *(f"{what} {counted(count, 'row')}" for count, what in counts if count)])
