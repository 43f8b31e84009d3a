"""The whole page: which sections a run has, and their HTML."""

from collections.abc import Iterator, Sequence
from importlib.resources import files

import jinja2

from riskbatch.errors import InputError, Problem
from riskbatch.report.blocks import Alert, PageSection
from riskbatch.report.canvas import page_style
from riskbatch.report.formatting import counted
from riskbatch.report.sections.contracts import contract_sections
from riskbatch.report.sections.fits import fit_alerts, fit_sections
from riskbatch.report.sections.history import history_sections
from riskbatch.report.sections.insurance.reserves import reserve_sections
from riskbatch.report.sections.overview import overview, portfolios_by_exposure
from riskbatch.report.sections.pairs import pair_sections
from riskbatch.report.sections.portfolio import portfolio_section
from riskbatch.report.sections.record import record_alerts, remarks_section, run_section, started
from riskbatch.report.sections.scenarios import scenario_overview, shock_sections
from riskbatch.storage.load import group_noun
from riskbatch.storage.stored_run import StoredRun, in_base, matching
from riskbatch.tables.checks import suggestion

_DETAILED = 3
_NAMED_IN = (
    ("summary", "portfolio_id"),
    ("pair_defaults", "portfolio_id"),
    ("reserve_summary", "reserve_id"),
    ("fits", "portfolio_id"),
    ("fits", "obligor_id"),
    ("fits", "underlying_id"),
)


def render(run: StoredRun, asked: Sequence[str]) -> str:
    """The HTML of the whole report. Raises `InputError` if a name `asked` for in detail has no results."""
    if problems := list(_unknown(run, asked)):
        raise InputError(problems)
    with page_style():
        sections = [
            *_portfolio_sections(run, asked),
            *pair_sections(run, asked),
            *reserve_sections(run, asked),
            *contract_sections(run),
            *fit_sections(run, asked),
            *history_sections(run),
            *shock_sections(run),
            remarks_section(run),
            run_section(run),
        ]
    title = "Calibration report" if run.size("fits") or run.size("fitted_ratings") else "Risk report"
    alerts = sorted([*record_alerts(run), *fit_alerts(run)], key=lambda alert: not alert.is_grave)
    return as_html(run, title, list(_facts(run)), alerts, sections)


def as_html(
    run: StoredRun, title: str, facts: Sequence[str], alerts: Sequence[Alert], sections: Sequence[PageSection]
) -> str:
    """The page with these contents, stamped with the run's id and time. The `facts` stand beside the title."""
    template, style = (files(__package__).joinpath(name).read_text("utf-8") for name in ("page.html", "page.css"))
    jinja = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined)
    stamp = {"run_id": run.manifest["run_id"], "started": started(run)}
    return jinja.from_string(template).render(
        title=title, facts=facts, alerts=alerts, sections=sections, style=style, **stamp
    )


def _unknown(run: StoredRun, asked: Sequence[str]) -> Iterator[Problem]:
    if not asked:
        return
    known = {row[key] for table, key in _NAMED_IN for row in run.sums(table, in_base(), key)} - {None}
    for name in asked:
        if name in known:
            continue
        if rejections := run.first("rejected", matching(group=name), 1)[0]:
            yield Problem(f"the portfolio {name!r} has no results, as it was rejected: {rejections[0]['reason']}")
        else:
            near = suggestion(name, sorted(known))
            yield Problem(f"this run has no portfolio {name!r}" + (f"; {near}" if 0 < len(near) < 200 else ""))


def _portfolio_sections(run: StoredRun, asked: Sequence[str]) -> Iterator[PageSection]:
    if not run.size("summary"):
        return
    table = portfolios_by_exposure(run)
    ids = table["portfolio_id"].to_pylist()
    detailed = dict.fromkeys([*(name for name in asked if name in ids), *ids[:_DETAILED]])
    anchors = {name: f"portfolio-{place}" for place, name in enumerate(detailed, 1)}
    if len(ids) > 1:
        yield overview(run, table, anchors)
        yield from scenario_overview(run, table)
    for name, anchor in anchors.items():
        yield portfolio_section(run, name, anchor)


def _facts(run: StoredRun) -> Iterator[str]:
    job = run.manifest["job"]
    if run.size("fits"):
        yield f"model {job['calibration']['model']}"
        return
    for table, count in run.manifest["groups"].items():
        if table != "pairs":
            yield counted(count["total"] - count["rejected"], group_noun(table, run.manifest))
    if run.size("summary") or run.size("ruin") or run.size("pair_defaults"):
        yield f"horizon {counted(run.years, 'year')}"
    if shocked := len(run.manifest.get("scenarios", ())[1:]):
        yield counted(shocked, "scenario")
    if copula := job["dependence"].get("copula"):
        yield f"copula {copula}" + " by default" * ("portfolios" in job["inputs"])
