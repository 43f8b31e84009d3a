"""What is wrong or doubtful about a file's headers, once they are matched with our columns."""

import difflib
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from riskbatch.errors import Problem
from riskbatch.reading.header_words import (
    NUMBER,
    folded,
    likely_headers,
    quoted,
    rivals_of_exposure,
    stated_tenor,
    stated_unit,
)
from riskbatch.reading.headers import COMPLEMENTS, Match, Matcher
from riskbatch.reading.source import Layout, View
from riskbatch.tables.checks import suggestion

_LOOKALIKES = {
    "obligors": {
        "correlation": r"(.+_)?(asset_corr.*|rho)",
        "maturity": r"(residual|remaining)_(maturity|term|tenor|life).*|(time|term|years|months|days)_to_maturity",
    },
    "portfolios": {"correlation": r"(.+_)?(corr.*|rho)", "degrees_of_freedom": r"df|dof|nu", "kendall_tau": r"tau"},
    "tranches": {"maturity": r"tenor|term", "running_spread": r"coupon|spread"},
    "contracts": {"rate": r"(interest|risk_?free)(_rate)?", "dividend_yield": r"div(idends?)?(_yield|_rate)?"},
}
"""By table, optional columns that change the figures, and headers that may be them although they are spelt unlike."""
_OTHER_WORDS = ("country", "county", "account", "dpd", "drawn", "ccy")
"""Common headers that are one slip away from one of ours."""
_LOAN_TERMS = ("maturity_date", "amortisation", "undrawn")
"""These change the figures enough for any likely header to warn."""
_YEAR = re.compile(r"(19|20)\d\d")
_HEADERS_LISTED = 12


def review(view: View, headers: Sequence[str]) -> Match:
    """The match of the headers, with the columns that it lacks and the unread headers that might be meant."""
    matcher = Matcher(view.schema, view.layout)
    match = matcher.match(headers)
    if view.schema.matrix:
        return match
    read, layout = match.headers, view.layout
    match.errors += [_absent(view, name, headers, read) for name in matcher.lacking(read)]
    spoken_for = {*map(folded, layout.ignore), *(folded(warning.column or "") for warning in match.warnings)}
    unread = [h for h in headers if h and h not in read.values() and folded(h) not in spoken_for]
    dormant = replace(view.schema, columns=view.schema.switched_off, variants=())
    off = Matcher(dormant, Layout(columns=view.job.dormant_headers)).match(unread).headers
    # A currency matters only if there are several, which its cells tell.
    match.warnings += [_switched_off(view, name, header) for name, header in off.items() if name != "currency"]
    unread = [header for header in unread if header not in off.values() and matcher.meaning(header) is None]
    match.warnings += [
        *_misspelt(view, read | off, unread),
        *_contradicted(matcher, read),
        *_rivals(view, read, unread),
    ]
    return match


def doubt_header_row(layout: Layout, read: Sequence[str]) -> Iterator[Problem]:
    """A warning if a text file or sheet has a number for the header of its amounts, unless that is a year."""
    if layout.header_row is None and not layout.header:
        for header in read:
            if NUMBER.fullmatch(header) and len(header) > 2 and not _YEAR.fullmatch(header):
                mend = "name the columns with `header` for this input; if it is the header, give its `header_row`"
                yield Problem(
                    f"is a number, so the header may be a loan that is left out; if so, {mend}", column=header
                )


def _absent(view: View, name: str, headers: Sequence[str], read: dict[str, str]) -> Problem:
    if (wanted := view.layout.columns.get(name)) is not None:
        mend = suggestion(wanted, headers)
        return Problem(f"the job reads it from {wanted!r}, which the file lacks; {mend}", column=name)
    spare = [header for header in headers if header not in read.values()]
    likely = (likely_headers("party", spare) if name == "obligor_id" else []) or likely_headers(name, spare)
    mend = "add it, or name its header under `columns` for this input"
    listed = ", ".join(map(repr, headers[:_HEADERS_LISTED])) + ", ..." * (len(headers) > _HEADERS_LISTED)
    if any(NUMBER.fullmatch(header) for header in headers):
        listed += "; if that row is not the header, set header_row or, if the file has none, list its names as `header`"
    if likely:
        mend = f"add it or, if it is {likely[0]!r}, set columns = {{ {name} = {quoted(likely[0])} }} for this input"
    elif name == "obligor_id" and view.schema.name == "obligors" and read:
        mend += "; if each row is an obligor of its own, set row_ids = true"
    description = next(column.description for column in view.schema.columns if column.name == name)
    return Problem(f"the column is missing ({description}); {mend}. The headers are {listed}", column=name)


def _switches(view: View, name: str) -> str:
    return " or ".join(next((column.switches for column in view.schema.switched_off if column.covers(name)), ()))


def _switched_off(view: View, name: str, header: str) -> Problem:
    mend = f"set that to read it as {name}, or set ignore = [{quoted(header)}] for this input"
    return Problem(f"is not read without {_switches(view, name)}; {mend}", column=header)


def _rivals(view: View, read: dict[str, str], unread: Sequence[str]) -> Iterator[Problem]:
    if "exposure" in read and "exposure" not in view.layout.columns:
        for header in rivals_of_exposure(read["exposure"], unread):
            mend = f"if it is the one to use, set columns = {{ exposure = {quoted(header)} }} for this input"
            yield Problem(f"is ignored, as {read['exposure']!r} is read as the exposure; {mend}", column=header)


def _contradicted(matcher: Matcher, read: dict[str, str]) -> Iterator[Problem]:
    """Warnings for the headers that say something else than what they are read as."""
    has_horizon = "pd_horizon" in (*read, *matcher.layout.defaults)
    for name, header in read.items():
        if header == name or (column := matcher.schema.column(name)) is None:
            continue
        tenor, unit = stated_tenor(header), stated_unit(header)
        own_tenor = stated_tenor(name) if column.by_tenor else None
        if name == "pd" and not has_horizon:
            own_tenor = "1y"
        if name in COMPLEMENTS and matcher.meaning(header) == COMPLEMENTS[name]:
            reason = f"is read as {name}, which is 1 - {COMPLEMENTS[name]}; if the header is right, correct `columns`"
        elif tenor and own_tenor and tenor != own_tenor:
            reason = f"is read over {own_tenor}; if the header is right, read it as {column.name}_{tenor}"
        elif column.kind == "number or word" and unit in ("percent", "bp") and name not in matcher.layout.columns:
            mend = f"confirm that with columns = {{ {name} = {quoted(header)} }} for this input"
            reason = f"says {unit}, but only cells that end in % or bp are read so, and others as decimals; {mend}"
        else:
            continue
        yield Problem(reason, column=header)


def _misspelt(view: View, read: dict[str, str], unread: Sequence[str]) -> Iterator[Problem]:
    """Warnings for the unread headers that look like a column which the file lacks."""
    columns, lookalikes = view.schema.all_columns, _LOOKALIKES.get(view.schema.name, {})
    plain = sorted({column.name for column in columns if not column.by_tenor})
    terms = _likely_terms(view, read, unread)
    for header in unread:
        tidy = re.sub(r"[\s-]+", "_", header.strip().lower())
        if tidy in _OTHER_WORDS or NUMBER.fullmatch(tidy):
            continue
        tenors = [f"{column.name}_{end}" for column in columns if column.by_tenor for end in _tenor_ending(tidy)]
        known = [name for name in (*plain, *tenors) if name not in read and name != "currency"]
        if read.keys() & {"maturity", "maturity_date"}:
            known = [name for name in known if not name.startswith("maturity")]
        # A default would otherwise stand in, unnoticed, for a column such as `LGD downturn`.
        nearest = [name for name in view.layout.defaults if name in known and f"_{name}_" in f"_{tidy}_"]
        nearest += [name for name, like in lookalikes.items() if name in known and re.fullmatch(like, tidy)]
        nearest += [name for name, likely in terms.items() if likely == header]
        if nearest := nearest or difflib.get_close_matches(tidy, known, n=1, cutoff=0.8):
            name = nearest[0].removesuffix("_date")  # `maturity` takes dates too, and the header may hold years.
            mend = f"rename it, or set columns = {{ {name} = {quoted(header)} }} for this input"
            if switches := _switches(view, nearest[0]):
                mend += f", and {switches}" + " if it holds dates" * (name != nearest[0])
            yield Problem(f"is ignored, but looks like {name!r}; if it is, {mend}", column=header)


def _likely_terms(view: View, read: dict[str, str], unread: Sequence[str]) -> dict[str, str]:
    """By term of a loan that the file seems to lack, the header that may be it."""
    if view.schema.name != "obligors":
        return {}
    wanted = [name for name in _LOAN_TERMS if name not in read and name.removesuffix("_date") not in read]
    wanted = [name for name in wanted if view.schema.column(name) or _switches(view, name)]
    undated = [header for header in unread if stated_unit(header) not in ("years", "months", "days")]
    return {name: likely[0] for name in wanted if (likely := likely_headers(name, undated))}


def _tenor_ending(header: str) -> list[str]:
    match = re.search(r"(\d+(?:\.\d+)?)_?([ym])?[a-z]*$", header)
    return [match[1] + (match[2] or "y")] if match else []
