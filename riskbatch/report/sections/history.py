"""PDs and correlations fitted to a default history."""

from collections.abc import Iterator

from riskbatch.report.blocks import PageSection
from riskbatch.report.formatting import excerpt
from riskbatch.report.page_tables import PageColumn, page_table
from riskbatch.storage.stored_run import StoredRun, in_base

_TABLE = "fitted_ratings"
_LISTED = 100
_SEGMENT = PageColumn("segment", "Segment", "text")


def _with_interval(name: str, header: str) -> tuple[PageColumn, ...]:
    ends = (PageColumn(f"{name}_lower", "From", "percent"), PageColumn(f"{name}_upper", "To", "percent"))
    return PageColumn(name, header, "percent"), *ends


def history_sections(run: StoredRun) -> Iterator[PageSection]:
    """The section on a fit to a default history, if the run is one."""
    rows, total = run.first(_TABLE, in_base(), _LISTED, [("segment", "ascending"), ("pd", "ascending")])
    if not rows:
        return
    ratings = [_SEGMENT, PageColumn("rating", "Rating", "text"), *_with_interval("pd", "PD")]
    note = excerpt(len(rows), total, "first", _TABLE)
    segments = list({row["segment"]: row for row in rows}.values())
    blocks = [
        page_table("PD for one period", [*ratings, PageColumn("fit_status", "Status", "status")], rows, note),
        page_table("Asset correlation", [_SEGMENT, *_with_interval("correlation", "Correlation")], segments),
    ]
    confidence = run.manifest["job"]["calibration"]["confidence"]
    lead = f"The likeliest values, with intervals at {100 * confidence:g}% confidence."
    yield PageSection("history", "Default history", blocks, lead)
