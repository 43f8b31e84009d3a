"""What a worker does to explain some portfolios: it computes each step that changes them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.arrays import Flags, Floats
from riskbatch.batch.update.digests import group_digests
from riskbatch.comparison.alignment import PORTFOLIO
from riskbatch.comparison.changes import last_dates
from riskbatch.comparison.steps import Steps
from riskbatch.errors import InputError, Problem
from riskbatch.job.workload import Shard, Workload
from riskbatch.report.comparison.causes import CAUSE_ORDER
from riskbatch.tables.hashing import Hashes
from riskbatch.tables.rows import Rows


def explained_figures(levels: Sequence[float]) -> list[tuple[str, float | None]]:
    """The name and level of each figure that is explained."""
    tails = [(name, level) for name in ("value_at_risk", "expected_shortfall") for level in levels]
    return [("expected_loss", None), *tails]


def figures_in(tables: Mapping[str, pa.Table], portfolios: pa.Array, levels: Sequence[float]) -> Floats:
    """Values and errors, [2, portfolio, figure], from `summary` and `risk` at one date; NaN where a row is lacking."""
    figures = []
    for name, level in explained_figures(levels):
        rows = tables["summary"] if level is None else tables["risk"].filter(pc.field("level") == level)
        rows = rows.take(pc.index_in(portfolios, rows[PORTFOLIO].cast(pa.string())))
        errors = rows[f"{name}_error"].fill_null(0.0) if f"{name}_error" in rows.column_names else np.zeros(len(rows))
        figures.append([rows[name].to_numpy(), np.asarray(errors)])
    return np.array(figures).transpose(1, 2, 0)


class StoredFigures(NamedTuple):
    """A run's values and errors, [2, portfolio, figure], and whether this riskbatch would compute just those."""

    figures: Floats
    is_reproducible: bool


class Explanation(NamedTuple):
    """Changes and their errors, [2, portfolio, figure, cause], with NaN for a step that cannot be computed."""

    changes: Floats
    warnings: list[Problem]


@dataclass(frozen=True)
class Walk:
    """Some portfolios of two runs, and their stored figures at the `levels` of both."""

    workload: Workload
    portfolios: pa.Array
    levels: Sequence[float]
    old: StoredFigures
    new: StoredFigures

    def explain(self, steps: Steps) -> Explanation:
        """The change that each step makes. They add up to the difference of the stored figures."""
        books = [("", steps.start()), *steps]
        digests = [self._digests(book) for _, book in books]
        warnings: list[Problem] = []
        start = self.old.figures
        if not self.old.is_reproducible:
            start = self._computed(books[0][1], np.ones(len(self.portfolios), np.bool_), "the old book", warnings)
            start = np.where(np.isnan(start), self.old.figures, start)
        changes = np.zeros((*start.shape, len(CAUSE_ORDER)))
        reached, reached_digests = start, digests[0]
        for step, (cause, book) in enumerate(books[1:-1]):
            own = digests[step + 1]
            moves = own != digests[step]
            is_back = moves & (own == reached_digests)
            is_there = moves & ~is_back & (own == digests[-1]) & self.new.is_reproducible
            figures = self._computed(book, moves & ~is_back & ~is_there, f"the step {cause}", warnings)
            figures = np.where(is_there[:, None], self.new.figures, figures)
            figures = np.where((is_back | ~moves)[:, None], reached, figures)
            changes[..., step] = _difference(reached, figures)
            reached_digests = np.where(moves & ~np.isnan(figures[0, :, 0]), own, reached_digests)
            reached = np.where(np.isnan(figures), reached, figures)
        last, versions = _difference(reached, self.new.figures), _difference(self.old.figures, start)
        changes[..., -1] = last[0] + versions[0], np.hypot(last[1], versions[1])
        return Explanation(changes, warnings)

    def _digests(self, book: Shard) -> Hashes:
        return group_digests(book.settings, book.tables, self.workload.table, self.portfolios)

    def _computed(self, book: Shard, wanted: Flags, which: str, warnings: list[Problem]) -> Floats:
        """Values and errors, [2, portfolio, figure], of the wanted portfolios; NaN for those that have a fault."""
        figures = np.full_like(self.old.figures, np.nan)
        has_rows = np.asarray(pc.is_in(self.portfolios, book.tables[self.workload.table.name].table[PORTFOLIO]))
        figures[:, wanted & ~has_rows] = 0.0
        due = set(self.portfolios.filter(wanted & has_rows).to_pylist())
        faults = self._faults(_narrowed(book, due), due) if due else {}
        if sound := due - faults.keys():
            outcome = self.workload.compute(_narrowed(book, sound))
            faults |= {str(error.group): error for error in outcome.errors if error.group in sound}
            warnings += [
                replace(own, reason=f"in {which}, {own.reason}") for own in outcome.warnings if own.row is None
            ]
            if sound := sound - faults.keys():
                tables = {name: last_dates(outcome.tables[name]) for name in ("summary", "risk")}
                chosen = np.asarray(pc.is_in(self.portfolios, pa.array(sound)))
                figures[:, chosen] = figures_in(tables, self.portfolios.filter(chosen), self.levels)
        for portfolio, fault in faults.items():
            reason = (
                f"{which} cannot be computed, so its change counts under a later cause ({replace(fault, group=None)})"
            )
            warnings.append(Problem(reason, group=portfolio))
        return figures

    def _faults(self, book: Shard, portfolios: set[str]) -> dict[str, Problem]:
        """Two sound books can make a faulty mixture, as when a new name has a rating that the old matrix lacks."""
        try:
            errors = self.workload.check_job(book.settings, frozenset(book.tables)) or self.workload.check(book).errors
        except InputError as error:
            errors = [replace(problem, group=None) for problem in error.problems]
        if shared := [error for error in errors if error.group not in portfolios]:
            return dict.fromkeys(portfolios, shared[0])
        return {str(error.group): error for error in reversed(errors)}


def _difference(before: Floats, after: Floats) -> Floats:
    """A portfolio none of whose figures moves was computed in the same way twice, so the errors cancel."""
    moves = (before != after).any(axis=(0, 2))
    return np.array([after[0] - before[0], np.hypot(before[1], after[1]) * moves[:, None]])


def _narrowed(book: Shard, portfolios: set[str]) -> Shard:
    """The shard of these portfolios alone. Exit curves and sensitivities, which move no figure, are not computed."""
    tables = dict(book.tables)
    for name, rows in tables.items():
        if rows.schema.group_column == PORTFOLIO and rows.has(PORTFOLIO):
            kept = pc.is_in(rows.table[PORTFOLIO], pa.array([*portfolios, None], pa.string()))
            tables[name] = Rows(rows.schema, rows.table.filter(kept).combine_chunks())
    output = book.settings.output.model_copy(update={"exit_curves": False})
    measures = book.settings.measures.model_copy(update={"sensitivities": False})
    settings = book.settings.model_copy(update={"output": output, "measures": measures})
    return replace(book, settings=settings, tables=tables)
