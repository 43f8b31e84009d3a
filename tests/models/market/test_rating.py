import numpy as np
import pyarrow.csv
import pytest

import riskbatch
from riskbatch import InputError
from riskbatch.models import exit_curves
from tests.shared_data import shared_file

MATRIX = {"from": ["A", "B", "D"], "A": [0.9, 0.08, 0], "B": [0.098, 0.87, 0], "D": [0.002, 0.05, 1]}
RATINGS = {"rating": ["Aa", "AA", "BB-"], "pd": [0.01, 0.02, 0.03]}


def test_whole_years_are_powers_of_the_matrix():
    matrix = np.array([MATRIX[state] for state in "ABD"]).T
    powers = np.column_stack([np.linalg.matrix_power(matrix, year)[:, -1] for year in (1, 2, 30)])
    found = exit_curves("rating", [1, 2, 30], rating=["A", "B", "D"], transitions=MATRIX).default
    np.testing.assert_allclose(found, powers, rtol=1e-13)


def test_the_default_state_has_defaulted_at_once():
    assert exit_curves("rating", 1e-3, rating="d", transitions=MATRIX).default[0, 0] == 1


def test_percentages_withdrawals_row_order_and_a_missing_default_row_change_nothing():
    published = {"": ["b ", "A"], "A": [4, 81], "B": [43.5, 8.82], "D": [2.5, 0.18], "NR": [50, 10]}
    found, plain = (exit_curves("rating", [0.5, 7.2], rating=["A", "B"], transitions=m) for m in (published, MATRIX))
    np.testing.assert_allclose(found.default, plain.default, rtol=1e-13)


def test_a_published_matrix_is_read_as_it_is():
    matrix = pyarrow.csv.read_csv(shared_file("mdb-transition_matrix_SP.csv"))
    found = exit_curves("rating", 1, rating=["BB- ", "AAA", "D"], transitions=matrix).default[:, 0]
    np.testing.assert_allclose(found, [0.009, 0, 1], rtol=2e-4)


def test_labels_match_regardless_of_spaces_and_unambiguous_case():
    found = exit_curves("rating", 1, rating=[" Aa", "AA ", "bb -"], ratings=RATINGS).default[:, 0]
    np.testing.assert_allclose(found, RATINGS["pd"])


@pytest.mark.parametrize(
    ("rating", "tables", "words"),
    [
        ("aa", {"ratings": RATINGS}, "fits several.*Aa, AA"),
        ("C", {"ratings": RATINGS}, "is not in the input `ratings`"),
        ("A", {}, "add the input"),
        ("A", {"ratings": RATINGS, "transitions": MATRIX}, "both"),
        ("A", {"ratings": 3}, "must be a table"),
    ],
)
def test_a_rating_without_one_curve_is_refused(rating, tables, words):
    with pytest.raises(InputError, match=words):
        exit_curves("rating", 1, rating=rating, **tables)


@pytest.mark.parametrize(
    ("name", "change", "row", "words"),
    [
        ("ratings", {"pd": [0.01, 2, 0.03]}, 2, "percentage"),
        ("ratings", {"rating": ["A", "B", " A"]}, 1, "more than one row"),
        ("transitions", {"B": [0.098, 0.8, 0]}, 2, "sums to 0.93"),
        ("transitions", {"B": [0.098, None, 0]}, 2, "is missing"),
        ("transitions", {"B": [-0.098, 0.87, 0]}, 1, "out of range"),
        ("transitions", {"B": [0.098, 0.87, 0.1], "D": [0.002, 0.05, 0.9]}, 3, "never be left"),
        ("transitions", {"from": ["A", "C", "D"]}, 2, "does not match"),
        ("transitions", {"from": ["A", "NR", "D"]}, None, "has no row"),
    ],
)
def test_a_broken_table_names_its_own_row(name, change, row, words):
    with pytest.raises(InputError) as error:
        exit_curves("rating", 1, rating="A", **{name: {"ratings": RATINGS, "transitions": MATRIX}[name] | change})
    problem = error.value.problems[0]
    assert (problem.file, problem.row) == (f"{name} (in memory)", row)
    assert words in problem.reason


def with_last_state(label):
    return {"from": ["A", "B", "D"], "A": [81, 4, 0], "B": [8.82, 43.5, 0], "D": [0.18, 2.5, 100], label: [10, 50, 0]}


@pytest.mark.parametrize("label", ["N.R.", "WD", "Withdrawn", "Not rated"])
def test_withdrawals_are_not_taken_for_default(label):
    assert exit_curves("rating", 1, rating="A", transitions=with_last_state(label)).default == pytest.approx(0.002)


@pytest.mark.parametrize(
    "matrix", [with_last_state("Paid off"), {"from": ["A", "B"], "A": [0.9, 0.1], "B": [0.1, 0.8], "CCC/C": [0, 0.1]}]
)
def test_a_last_state_that_is_no_default_is_refused(matrix):
    with pytest.raises(InputError, match="stands for default, but"):
        exit_curves("rating", 1, rating="A", transitions=matrix)


@pytest.mark.parametrize("last", ["D", "CCC"])
def test_a_state_with_its_own_row_is_kept_whatever_its_name(last):
    moves = np.array([[0.8, 0.19, 0.01], [0.1, 0.6, 0.3], [0, 0, 1]])
    matrix = {"from": ["A", "Unrated", last], **dict(zip(["A", "Unrated", last], moves.T.tolist(), strict=True))}
    found = exit_curves("rating", 5, rating="A", transitions=matrix).default
    assert found == pytest.approx(np.linalg.matrix_power(moves, 5)[0, 2])


@pytest.mark.filterwarnings("ignore:.*used by no row")
@pytest.mark.parametrize(("defaults", "warned"), [({"pd": 0.02}, True), ({}, False)])
def test_a_default_pd_that_leaves_the_ratings_unused_warns(tmp_path, defaults, warned):
    (tmp_path / "book.csv").write_text("obligor_id,exposure,lgd,rating\na,1,0.5,A\n")
    (tmp_path / "ratings.csv").write_text("rating,pd\nA,0.01\n")
    book = {"path": tmp_path / "book.csv", "defaults": defaults}
    job = {"inputs": {"obligors": book, "ratings": tmp_path / "ratings.csv"}, "dependence": {"copula": "independent"}}
    assert ("inputs.ratings is used by no row" in str(riskbatch.run(job).manifest["warnings"])) == warned
