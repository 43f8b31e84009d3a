"""Whether a file lists insurance claims and not loans, and which of its columns to read then."""

import re
from collections.abc import Sequence

import pyarrow.compute as pc

from riskbatch.reading.formats.cells import Cells
from riskbatch.reading.header_words import likely_headers, words_of
from riskbatch.reading.survey.columns import has_numbers, proposals, texts_of
from riskbatch.reading.survey.proposal import Entry, Survey

_INSURANCE = r"\b(claim(s|ant)?|incurred|accident|peril|policy|insured|date of loss|loss date|reserve id)\b"
_CREDIT = r"\b(pd|lgd|ead|rating|grade|recovery rate|obligor|borrower|debtor|loan|facility|maturity|spread|hazard)\b"
_ONE_LINE = "all"


def lists_claims(headers: Sequence[str]) -> bool:
    """Whether a header speaks of insurance, none of credit, and one could be the amount of a claim."""
    words = " | ".join(map(words_of, headers))
    return bool(re.search(_INSURANCE, words) and not re.search(_CREDIT, words) and likely_headers("amount", headers))


def name_claim_columns(cells: Cells, headers: Sequence[str], found: Survey) -> None:
    """Adds proposals for the amount and the line of each claim, and notes the lines."""
    found.entries += proposals("amount", [header for header in headers if has_numbers(cells, header)])
    if lines := proposals("reserve_id", headers):
        found.entries += lines
        found.reserve_ids = pc.unique(texts_of(cells, str(lines[0].value))).drop_null().to_pylist()
    else:
        found.entries.append(Entry("defaults.reserve_id", _ONE_LINE, "are all the claims of one line of insurance?"))
    found.reserve_ids = found.reserve_ids or [_ONE_LINE]
