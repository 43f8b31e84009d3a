"""Which of a file's headers stand for which of our columns."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from riskbatch.errors import Problem
from riskbatch.reading.header_words import folded as folded
from riskbatch.reading.header_words import quoted, unit_ending
from riskbatch.reading.source import MATRIX_LABEL, Layout, units_of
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
COMPLEMENTS = {"lgd": "recovery", "recovery": "lgd"}
_TENOR_ENDING = re.compile(r"(\D+)(\d+(?:\.\d+)?[ym])")


@lru_cache(maxsize=4096)
def _letters(text: str) -> str:
    return re.sub(r"[\s_\-:*()\[\]\ufeff\u200b]|(?<!\d)\.", "", text)


@dataclass
class Match:
    """The headers of one file that stand for our columns, and the problems with them."""

    headers: dict[str, str] = field(default_factory=dict)
    """For each of our columns that the file has, its header there."""
    errors: list[Problem] = field(default_factory=list)
    warnings: list[Problem] = field(default_factory=list)


class Matcher:
    """Knows a table's columns by all their spellings, and by the names that the job gives them."""

    def __init__(self, schema: TableSchema, layout: Layout) -> None:
        self.schema = schema
        self.layout = layout
        self._plain = {column.name for column in schema.all_columns if not column.by_tenor}
        self._own = {_letters(folded(name)): name for name in self._plain}
        self._tenors = {c.name.replace("_", ""): c.name for c in schema.all_columns if c.by_tenor}
        self._aliases = {a.replace(" ", ""): name for name in self._plain & ALIASES.keys() for a in ALIASES[name]}
        self._mapped = {folded(header) for header in layout.columns.values()}
        self._named = self._mapped | {folded(key) for key in (*layout.keep, *layout.drop, layout.join.get("on", ""))}
        self._ignored = {folded(header) for header in layout.ignore}

    def meaning(self, header: str) -> str | None:
        """The name of our column that a header stands for without the job's help, or None."""
        if header in self._plain:
            return header
        text = folded(header)
        if name := self._spelt(text):
            return name
        if (
            (ending := unit_ending(header))
            and (name := self._spelt(ending[0]))
            and (column := self.schema.column(name))
        ):
            is_money = ending[1] == "money" and column.unit.startswith("money")
            return name if is_money or ending[1] in units_of(column) else None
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
        return sum(folded(cell) in self._named or self.meaning(cell) is not None for cell in set(cells) if cell)

    def fits(self, headers: Sequence[str]) -> bool:
        """Whether these headers give every column that the table requires and the job names."""
        return self.schema.matrix or not self.lacking(self.match(headers).headers)

    def lacking(self, read: Mapping[str, str]) -> list[str]:
        """The columns that the job names or the table requires, and that are neither read nor given otherwise."""
        given = {*self.layout.defaults, self.schema.id_column if self.layout.row_ids else None}
        required = [column.name for column in self.schema.columns if column.required and column.name not in given]
        return [name for name in dict.fromkeys([*self.layout.columns, *required]) if name not in read]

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
        """Our own name wins over another, and a header without a unit over one with, each with a warning."""
        plain = [header for header in found if self._spelt(folded(header))]
        best = match.headers[name] = name if name in found else (plain or found)[0]
        if len(found) == 1:
            return
        others = [header for header in found if header != best] or [best]
        if len(set(found)) < len(found):
            match.errors.append(Problem("heads more than one column; rename one", column=max(found, key=found.count)))
            return
        is_own_name = best == name and all(_letters(folded(header)) != _letters(name) for header in others)
        mend = f"choose with columns = {{ {name} = {quoted(others[0])} }} for this input"
        if is_own_name or (plain == [best] and name != "exposure"):
            reason = f"is ignored, as the file also has {best!r}; if it is the one to use, {mend}"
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
