import numpy as np
import pyarrow as pa
import pytest

from riskbatch.models.obligors import obligors_schema
from riskbatch.portfolio.book.loans import row_order
from riskbatch.tables.ranking import ranks
from riskbatch.tables.rows import Rows

SIZE = 6000
LABELS = {
    "one": lambda number: "all",
    "few": lambda number: f"s{number % 7}",
    "padded": lambda number: f"obligor-{number:07}",
    "ragged": lambda number: str(number),
    "loans": lambda number: f"{number - number % 3 // 2}",
    "accents": lambda number: "é" * 3 + chr(0xE0 + number % 90) + chr(0x7000 + number // 90),
    "long": lambda number: f"{number // 2:05} and then the end {number % 2}",
    "zero bytes": lambda number: f"{number // 2}" + "\0" * (number % 2),
    "empty": lambda number: None if number == 5000 else str(number),
}


def arranged(labels, arrangement):
    if arrangement == "shuffled":
        return [labels[at] for at in np.random.default_rng(0).permutation(len(labels))]
    labels = sorted(labels, key=lambda label: (label or "").encode())
    return labels if arrangement == "sorted" else [*labels[1:], labels[0]]


@pytest.mark.parametrize("arrangement", ["sorted", "shuffled", "sorted but for the last"])
@pytest.mark.parametrize("kind", LABELS)
def test_ranks_follow_the_bytes(kind, arrangement):
    labels = arranged(list(map(LABELS[kind], range(SIZE))), arrangement)
    distinct = sorted(set(labels) - {None}, key=str.encode)
    expected = {label: place for place, label in enumerate(distinct)} | {None: -1}
    places, examples = ranks(pa.array(["cut off", *labels, "cut off"])[1:-1])
    assert places.tolist() == [expected[label] for label in labels]
    assert [labels[at] for at in examples] == distinct


@pytest.mark.parametrize("arrangement", ["sorted", "shuffled", "sorted but for the last"])
@pytest.mark.parametrize("repeated", [[], ["p2/n1999"]])
def test_rows_are_ordered_by_portfolio_and_obligor(repeated, arrangement):
    rows = arranged([f"p{number % 3}/n{number // 3:04}" for number in range(SIZE)] + repeated, arrangement)
    owners, ids = zip(*(row.split("/") for row in rows), strict=True)
    order = row_order(Rows(obligors_schema(), pa.table({"portfolio_id": owners, "obligor_id": ids})))
    assert order.positions.tolist() == sorted(range(len(rows)), key=rows.__getitem__)
    assert order.opens_obligor.tolist() == [True] * SIZE + [False] * len(repeated)
