"""Words such as `Quarterly`, which tapes give in place of the number of payments a year."""

import re

from riskbatch.reading.header_words import folded

_PAYMENTS_A_YEAR = {
    "monthly": 12,
    "quarterly": 4,
    "semiannual": 2,
    "semiannually": 2,
    "halfyearly": 2,
    "annual": 1,
    "annually": 1,
    "yearly": 1,
}
"""Only words with one meaning: `bimonthly` and `biannual` have two."""
EXPECTED_FREQUENCY = "a whole number, or monthly, quarterly, semi-annual or annual"


def as_payments(cell: str) -> str:
    """The number of payments a year that a word means, as text. Any other cell is returned as it is."""
    return str(_PAYMENTS_A_YEAR.get(re.sub(r"[ _-]", "", folded(cell)), cell))
