"""Which of a file's headers stand for which of our columns."""

import difflib
import json
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from riskbatch.errors import Problem
from riskbatch.reading.source import MATRIX_LABEL, Layout, View, units_of
from riskbatch.tables.checks import suggestion
from riskbatch.tables.schema import TableSchema

ALIASES = {
    "exposure": ("ead", "notional", "exposure at default", "exposure amount", "notional amount"),
    "obligor_id": ("obligor", "counterparty", "counterparty id", "borrower", "borrower id"),
    "pd": ("probability of default", "default probability"),
    "lgd": ("loss given default",),
    "recovery": ("recovery rate",),
    "rating": ("credit rating",),
    "amortisation": ("amortization", "amortisation type", "amortization type"),
    "currency": ("ccy", "currency code"),
    "tranche_id": ("tranche",),
    "attachment": ("attach", "attachment point"),
    "detachment": ("detach", "detachment point"),
}
"""Only names with one meaning: a `balance` need not be the exposure, nor an `id` the obligor's."""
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
COMPLEMENTS = {"lgd": "recovery", "recovery": "lgd"}
_TENOR_ANYWHERE = re.compile(r"(?<![\d.])(\d{1,2})[ _-]?([ym])(?:r|rs|ears?|onths?)?(?![a-z])")
_UNIT_WORDS = {
    "percent": r"%|pct|per ?cent",
    "bp": r"bps?|basis points",
    "years": r"years|yrs",
    "months": r"months",
    "days": r"days",
    "money": r"[$€£¥]|usd|eur|gbp|chf|jpy",
}
_UNIT_ENDING = re.compile(
    r"(?:[ _,(\[]+(?:in[ _])?|(?=%))(?:{})[)\]]?$".format("|".join(f"(?P<{u}>{w})" for u, w in _UNIT_WORDS.items()))
)
_UNIT_ANYWHERE = re.compile(
    "(?P<sign>%)|(?<![a-z])(?:{})(?![a-z])".format(
        "|".join(f"(?P<{unit}>{_UNIT_WORDS[unit]})" for unit in ("percent", "bp", "months", "days"))
    )
)
_OTHER_WORDS = ("country", "county", "account")
"""Common headers that are one slip away from `count`."""
_NUMBER = re.compile(r"[\d.,]+")
_TENOR_ENDING = re.compile(r"(\D+)(\d+(?:\.\d+)?[ym])")


def folded(text: str) -> str:
    """The text in lower case, with one form of each character and single spaces, for comparing names."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def quoted(text: str) -> str:
    """The text as a string of TOML, for advice that can be pasted into a job."""
    return json.dumps(text, ensure_ascii=not text.isprintable()).replace("\x7f", r"\u007f")


def stated_unit(header: str) -> str | None:
    """The unit that a header such as `PD (%)` or `Months to maturity` names."""
    # In `99.9% LGD` the number makes it a level.
    text = re.sub(r"\d ?(?:%|months|days)", "", folded(header))
    match = _UNIT_ENDING.search(folded(header)) or _UNIT_ANYWHERE.search(text)
    return None if match is None else ("percent" if match.lastgroup == "sign" else match.lastgroup)


def stated_tenor(header: str) -> str | None:
    """The tenor that a header such as `5Y PD` names, spelt as our columns end."""
    match = _TENOR_ANYWHERE.search(folded(header))
    if match is None:
        return None
    count = int(match[1])
    return f"{count // 12}y" if match[2] == "m" and count % 12 == 0 else f"{count}{match[2]}"


def _letters(text: str) -> str:
    return re.sub(r"[\s_\-:*()\[\]\ufeff\u200b]|(?<!\d)\.", "", text)


@dataclass
class Match:
    """The headers of one file that stand for our columns, and the problems with them."""

    headers: dict[str, str] = field(default_factory=dict)
    """For each of our columns that the file has, its header there."""
    errors: list[Problem] = field(default_factory=list)
    warnings: list[Problem] = field(default_factory=list)


def switched_off(view: View, unread: Sequence[str]) -> Iterator[Problem]:
    """A warning for each unread header of a column that none of the job's switches lets in."""
    if not view.schema.switched_off:
        return
    dormant = replace(view.schema, columns=view.schema.switched_off, variants=())
    matcher = Matcher(dormant, Layout(columns=view.job.dormant_headers, ignore=view.layout.ignore))
    for name, header in matcher.match(unread).headers.items():
        # A currency matters only if there are several, which its cells tell.
        if name != "currency" and (column := dormant.column(name)):
            reason = (
                f"is not read without {' or '.join(column.switches)}; set that to read it as {name}, "
                f"or set ignore = [{quoted(header)}] for this input"
            )
            yield Problem(reason, column=header)


class Matcher:
    """Knows a table's columns by all their spellings, and by the names that the job gives them."""

    def __init__(self, schema: TableSchema, layout: Layout) -> None:
        self.schema = schema
        self.layout = layout
        self._plain = {column.name for column in schema.all_columns if not column.by_tenor}
        self._own = {name.replace("_", ""): name for name in self._plain}
        self._tenors = {c.name.replace("_", ""): c.name for c in schema.all_columns if c.by_tenor}
        self._aliases = {a.replace(" ", ""): name for name in self._plain & ALIASES.keys() for a in ALIASES[name]}
        self._mapped = {folded(header) for header in layout.columns.values()}
        self._ignored = {folded(header) for header in layout.ignore}

    def meaning(self, header: str) -> str | None:
        """The name of our column that a header stands for without the job's help, or None."""
        if header in self._plain:
            return header
        text = folded(header)
        if name := self._spelt(text):
            return name
        ending = _UNIT_ENDING.search(text)
        if ending and (name := self._spelt(text[: ending.start()])) and (column := self.schema.column(name)):
            is_money = ending.lastgroup == "money" and column.unit.startswith("money")
            return name if is_money or ending.lastgroup in units_of(column) else None
        return None

    def _spelt(self, text: str) -> str | None:
        letters = _letters(text)
        if (tenor := _TENOR_ENDING.fullmatch(letters)) and tenor[1] in self._tenors:
            return f"{self._tenors[tenor[1]]}_{tenor[2]}"
        return self._own.get(letters) or self._aliases.get(letters)

    def score(self, cells: Sequence[str]) -> int:
        """How many distinct cells of a row name a column; the header row scores highest."""
        if self.schema.matrix:
            return 0
        return sum(folded(cell) in self._mapped or self.meaning(cell) is not None for cell in set(cells) if cell)

    def fits(self, headers: Sequence[str]) -> bool:
        """Whether these headers give every column that the table requires and the job names."""
        return self.schema.matrix or not any(self._absent(self.match(headers).headers, headers))

    def match(self, headers: Sequence[str]) -> Match:
        """The header of each of our columns, with a problem wherever several headers could be it."""
        if self.schema.matrix:
            return self._match_matrix(headers)
        match = Match()
        candidates: dict[str, list[str]] = {}
        for header in headers:
            if (name := self.meaning(header)) and name not in self.layout.columns and self._is_free(header, name):
                candidates.setdefault(name, []).append(header)
        for name, wanted in self.layout.columns.items():
            if found := [h for h in headers if h == wanted] or [h for h in headers if folded(h) == folded(wanted)]:
                candidates[name] = found
        for name, found in candidates.items():
            self._settle(name, found, match)
        return match

    def _is_free(self, header: str, name: str) -> bool:
        if folded(header) in self._ignored:
            return False
        # A label may serve twice (sector as portfolio_id); a number has one meaning.
        column = self.schema.column(name)
        return folded(header) not in self._mapped or (column is not None and column.kind == "text")

    def _settle(self, name: str, found: list[str], match: Match) -> None:
        match.headers[name] = name if name in found else found[0]
        if len(found) == 1:
            return
        others = [header for header in found if header != name]
        mend = f'choose with columns = {{ {name} = "{others[0] if others else name}" }} for this input'
        if len(set(found)) < len(found):
            match.errors.append(Problem("heads more than one column; rename one", column=max(found, key=found.count)))
        elif name in found and all(_letters(folded(header)) in self._aliases for header in others):
            reason = f"is ignored, as the file also has {name!r}; if it is the one to use, {mend}"
            match.warnings.append(Problem(reason, column=others[0]))
        else:
            match.errors.append(Problem(f"could be read from {' or '.join(map(repr, found))}; {mend}", column=name))

    def _match_matrix(self, headers: Sequence[str]) -> Match:
        named = [header for header in headers[1:] if header.strip() and folded(header) not in self._ignored]
        labels = [unicodedata.normalize("NFC", header.strip()) for header in named]
        match = Match(dict(zip([MATRIX_LABEL, *labels], [*headers[:1], *named], strict=False)))
        if len(match.headers) <= len(named) or (headers and headers[0] in named):
            repeated = max(labels, key=[MATRIX_LABEL, headers[0], *labels].count)
            match.errors.append(Problem("heads more than one column; rename one", column=repeated))
        return match

    def review(self, headers: Sequence[str]) -> Match:
        """The match, with the columns that it lacks and the ignored headers that might be them."""
        match = self.match(headers)
        if not self.schema.matrix:
            match.errors += self._absent(match.headers, headers)
            match.warnings += [*self._misspelt(match.headers, headers), *self._contradicted(match.headers)]
        return match

    def _absent(self, read: dict[str, str], headers: Sequence[str]) -> Iterator[Problem]:
        for name, header in self.layout.columns.items():
            if name not in read:
                mend = suggestion(header, headers)
                yield Problem(f"the job reads it from {header!r}, which the file lacks; {mend}", column=name)
        given = {*read, *self.layout.columns, *self.layout.defaults}
        if self.layout.row_ids and self.schema.id_column:
            given.add(self.schema.id_column)
        for column in self.schema.columns:
            if column.required and column.name not in given:
                mend = f'add it, or name its header with columns = {{ {column.name} = "..." }} for this input'
                listed = ", ".join(map(repr, headers[:12])) + ", ..." * (len(headers) > 12)
                if any(_NUMBER.fullmatch(header) for header in headers):
                    listed += "; if that row is not the header, set header_row"
                reason = f"the column is missing ({column.description}); {mend}. The headers are {listed}"
                yield Problem(reason, column=column.name)

    def _contradicted(self, read: dict[str, str]) -> Iterator[Problem]:
        """Warnings for the headers that say something else than what they are read as."""
        has_horizon = "pd_horizon" in (*read, *self.layout.defaults)
        for name, header in read.items():
            if header == name or (column := self.schema.column(name)) is None:
                continue
            tenor, unit = stated_tenor(header), stated_unit(header)
            own_tenor = stated_tenor(name) if column.by_tenor else None
            if name == "pd" and not has_horizon:
                own_tenor = "1y"
            if name in COMPLEMENTS and self.meaning(header) == COMPLEMENTS[name]:
                reason = (
                    f"is read as {name}, which is 1 - {COMPLEMENTS[name]}; if the header is right, correct `columns`"
                )
            elif tenor and own_tenor and tenor != own_tenor:
                reason = f"is read over {own_tenor}; if the header is right, read it as {column.name}_{tenor}"
            elif column.kind == "number or word" and unit in ("percent", "bp") and name not in self.layout.columns:
                mend = f'confirm that with columns = {{ {name} = "{header}" }} for this input'
                reason = f"says {unit}, but only cells that end in % or bp are read so, and others as decimals; {mend}"
            else:
                continue
            yield Problem(reason, column=header)

    def _misspelt(self, read: dict[str, str], headers: Sequence[str]) -> Iterator[Problem]:
        """Warnings for the ignored headers that look like a column which the file lacks."""
        plain, lookalikes = sorted(self._plain - set(read)), _LOOKALIKES.get(self.schema.name, {})
        dormant = Matcher(replace(self.schema, columns=self.schema.switched_off, variants=()), Layout())
        for header in (h for h in headers if h not in read.values() and folded(h) not in self._ignored):
            tidy = re.sub(r"[\s-]+", "_", header.strip().lower())
            tenors = [f"{name}_{end}" for name in self._tenors.values() for end in _tenor_ending(tidy)]
            known = [name for name in (*plain, *tenors) if name not in read]
            # A default would otherwise stand in, unnoticed, for a column such as `LGD downturn`.
            covered = [name for name in self.layout.defaults if name in known and f"_{name}_" in f"_{tidy}_"]
            covered += [name for name, like in lookalikes.items() if name in known and re.fullmatch(like, tidy)]
            if tidy in _OTHER_WORDS or _NUMBER.fullmatch(tidy) or dormant.meaning(header):
                continue
            if nearest := covered or difflib.get_close_matches(tidy, known, n=1, cutoff=0.8):
                mend = f'rename it, or set columns = {{ {nearest[0]} = "{header}" }} for this input'
                yield Problem(f"is ignored, but looks like {nearest[0]!r}; if it is, {mend}", column=header)


def _tenor_ending(header: str) -> list[str]:
    match = re.search(r"(\d+(?:\.\d+)?)_?([ym])?[a-z]*$", header)
    return [match[1] + (match[2] or "y")] if match else []


def find_header(rows: Sequence[Sequence[str]], matcher: Matcher) -> int | None:
    """Which of a sheet's first rows is the header: the one that names most columns, or else the first full one."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    if not any(filled):
        return None
    if matcher.score(rows[0]) == filled[0] > 1:
        return 0
    scores = [matcher.score(row) for row in rows]
    if max(scores) >= 2:
        best = scores.index(max(scores))
        # A table above a fuller one must not pass for its title.
        earlier = (at for at in range(best - 1) if scores[at] >= 2 and matcher.fits(rows[at]))
        return next((at for at in earlier if any(cell[:1].isdigit() for cell in rows[at + 1])), best)
    if alone := [at for at, score in enumerate(scores) if score == filled[at] == 1 and max(filled) <= 2]:
        return alone[0]
    # A matrix leaves its corner empty.
    widest = max(filled)
    enough = widest - 1 if widest > 2 else widest
    return next(at for at, count in enumerate(filled) if count >= enough)
