"""The ratings of a job's `transitions`, from the best to the worst, and the chances of ending in each."""

from dataclasses import dataclass

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.models.market.transitions import matching_labels, one_year_matrix, rating_states
from riskbatch.tables.rows import Finding, Rows


@dataclass(frozen=True)
class Scale:
    """The states of a checked matrix, and its power for the horizon."""

    states: list[str]
    """The ratings, and last default."""
    moves: Floats
    """The probabilities by the horizon, [state today, state then]."""

    @classmethod
    def of(cls, transitions: Rows, years: float) -> "Scale":
        """The scale of checked `transitions`, for a horizon of whole years."""
        return cls(rating_states(transitions), np.linalg.matrix_power(one_year_matrix(transitions), round(years)))

    @property
    def default(self) -> int:
        """The place of default among the states, which is also the number of ratings."""
        return len(self.states) - 1

    @property
    def shares(self) -> Floats:
        """How survivors are spread, [state today, rating then]. A state without survivors has only zeros."""
        rated = self.moves[:, :-1]
        survivors = rated.sum(axis=1, keepdims=True)
        return np.divide(rated, survivors, out=np.zeros(rated.shape), where=survivors > 0)

    def states_of(self, rows: Rows) -> Integers:
        """By row, the place of its `rating` among the states; -1 if it is empty or matches no single one."""
        codes, labels = rows.codes("rating")
        found = [matching_labels(label, self.states) for label in labels]
        return np.array([*(places[0] if len(places) == 1 else -1 for places in found), -1])[codes]

    def unknown(self, rows: Rows) -> Finding:
        """The rows whose `rating` is filled and is no state."""
        reason = f"is not in the input `transitions`; use one of: {', '.join(self.states)}"
        return Finding(rows.filled("rating") & (self.states_of(rows) < 0), "rating", reason)

    def check_valued(self, rows: Rows) -> list[Finding]:
        """The rows of curves or prices that are for no rating."""
        reason = "is the default state, which is valued by the loan's lgd; remove the row"
        return [self.unknown(rows), Finding(self.states_of(rows) == self.default, "rating", reason)]
