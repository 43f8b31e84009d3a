"""What must hold for every obligor model. Each model's rows come from tests/models/samplers/."""

from functools import cache

import numpy as np
import pytest

from riskbatch.job.settings import Settings
from riskbatch.kernels.simulation.streams import random_stream
from riskbatch.models.catalogue import all_models
from riskbatch.models.curves import check_models, model_parameters, row_curves
from riskbatch.models.model import Context
from riskbatch.models.obligors import obligors_schema
from riskbatch.tables.from_values import literal_rows
from tests.models.samplers import Sample, all_samplers

ROWS = 40
DATES = np.array([0.1, 0.25, 0.5, 1.0, 2.0, 3.0, 4.5, 7.0, 10.0])
STANDARD_ERRORS = 5
SAMPLED = sorted(all_samplers())


@cache
def sample_of(model):
    sample = all_samplers()[model](random_stream(0, "properties", model), ROWS)
    return sample if isinstance(sample, Sample) else Sample(sample)


def context_of(model):
    return Context(Settings(**sample_of(model).settings), sample_of(model).tables)


def rows_of(model, **changes):
    return literal_rows(obligors_schema(), {"model": model, **sample_of(model).columns, **changes})


def stacked(curves):
    """Default and prepayment, and their standard errors, each as sides by rows by dates."""
    assert [finding for finding in curves.errors if len(finding.positions())] == []
    parts = (curves.default, curves.prepay, curves.default_error, curves.prepay_error)
    filled = np.array([np.zeros_like(curves.default) if part is None else part for part in parts])
    return filled[:2], filled[2:]


@cache
def curves_of(model):
    return stacked(row_curves(rows_of(model), DATES, context_of(model)))


def unclipped(model, rows):
    """The model's own answer, before rounding beyond [0, 1] is removed."""
    declared, times = all_models()[model], np.tile(DATES, (len(rows), 1))
    return stacked(declared.curves(model_parameters(declared, rows), times, context_of(model)))


@cache
def unclipped_of(model):
    return unclipped(model, rows_of(model))


def assert_close(first, second, tolerance):
    (values, errors), (other_values, other_errors) = first, second
    assert (np.abs(values - other_values) - STANDARD_ERRORS * np.hypot(errors, other_errors)).max() <= tolerance


def test_every_model_has_a_sampler():
    assert sorted(all_models()) == SAMPLED


@pytest.mark.parametrize("model", SAMPLED)
def test_sampled_rows_are_valid_and_some_may_default(model):
    rows = rows_of(model)
    assert len(rows) == (sample_of(model).count or ROWS)
    assert rows.problems(check_models(rows, context_of(model))[0]) == []
    default = curves_of(model)[0][0]
    assert ((default > 1e-4) & (default < 0.999)).any()


@pytest.mark.parametrize("model", SAMPLED)
def test_values_are_probabilities_before_any_clipping(model):
    values, errors = unclipped_of(model)
    assert values.min() >= -1e-9
    assert values.sum(axis=0).max() <= 1 + 1e-9
    assert errors.min() >= 0


@pytest.mark.parametrize("model", [model for model in SAMPLED if not sample_of(model).not_monotone])
def test_curves_never_fall(model):
    assert np.diff(curves_of(model)[0]).min() >= -sample_of(model).tolerance


@pytest.mark.parametrize("model", SAMPLED)
@pytest.mark.parametrize("chosen", [[3], [0, 8]], ids=["one date", "first and last"])
def test_a_date_does_not_depend_on_the_other_dates(model, chosen):
    alone = stacked(row_curves(rows_of(model), DATES[chosen], context_of(model)))
    assert_close(alone, [part[:, :, chosen] for part in curves_of(model)], sample_of(model).tolerance)


@pytest.mark.parametrize("model", SAMPLED)
def test_a_row_does_not_depend_on_the_other_rows_or_their_order(model):
    rows = rows_of(model)
    order = random_stream(0, "order").permutation(len(rows))
    for chosen in (np.append(order[: len(order) // 2], order[0]), order[-1:]):
        np.testing.assert_array_equal(
            stacked(row_curves(rows.take(chosen), DATES, context_of(model)))[0], curves_of(model)[0][:, chosen]
        )


@pytest.mark.parametrize("model", SAMPLED)
def test_default_stands_still_after_a_maturity(model):
    (default, prepay), errors = stacked(row_curves(rows_of(model, maturity=DATES[3]), DATES, context_of(model)))
    tolerance = sample_of(model).tolerance
    np.testing.assert_allclose(default[:, 3:] - default[:, 3:4], 0, atol=1e-12)
    np.testing.assert_allclose(default[:, 4:] + prepay[:, 4:], 1, atol=1e-12)
    assert_close((default[:, :4], errors[0, :, :4]), [part[0, :, :4] for part in curves_of(model)], tolerance)


@pytest.mark.parametrize("model", [model for model in SAMPLED if sample_of(model).black_cox_limit])
def test_the_limit_is_black_cox(model):
    sample = sample_of(model)
    columns = sample.columns | sample.black_cox_limit
    firm = {column.name: columns[column.name] for column in all_models()["black_cox"].columns if column.name in columns}
    plain = row_curves(literal_rows(obligors_schema(), {"model": "black_cox", **firm}), DATES, Context())
    limit = row_curves(rows_of(model, **sample.black_cox_limit), DATES, context_of(model))
    assert_close(stacked(limit), stacked(plain), sample.tolerance)


@pytest.mark.parametrize("model", [model for model in SAMPLED if "default_barrier" in sample_of(model).columns])
def test_the_unit_of_money_does_not_matter(model):
    columns = sample_of(model).columns
    amounts = [column.name for column in all_models()[model].columns if column.unit == "money"]
    scaled = {
        name: [None if cell is None else 1024 * cell for cell in np.ravel(np.array(columns[name], dtype=object))]
        for name in amounts
        if name in columns
    }
    curves = row_curves(rows_of(model, **scaled), DATES, context_of(model))
    assert_close(stacked(curves), curves_of(model), sample_of(model).tolerance)
