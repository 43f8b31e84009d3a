"""Checks and exit curves of a table whose rows mix models."""

import numpy as np

from riskbatch.arrays import Floats, Integers, for_kernel
from riskbatch.errors import Problem
from riskbatch.job.settings import TIME_SLACK
from riskbatch.kernels.first_exit.curve_guard import guard_curves
from riskbatch.models.catalogue import all_models, rows_with, select_models
from riskbatch.models.model import Context, ExitCurves, Model
from riskbatch.tables.checks import check_columns, sound_rows
from riskbatch.tables.rows import Finding, Parameters, Rows, distinct_rows

_ARRAYS = ("default", "prepay", "default_error", "prepay_error")


def model_parameters(model: Model, rows: Rows) -> Parameters:
    """The model's columns by name, with a value for each row, and `recovery` if the model uses it."""
    parameters = rows.parameters(model.columns)
    if model.uses_recovery:
        parameters["recovery"] = np.where(rows.filled("recovery"), rows.numbers("recovery"), 1 - rows.numbers("lgd"))
    return parameters


def check_models(rows: Rows, context: Context) -> tuple[list[Finding], list[Finding]]:
    """Errors and warnings about the rows' models and their columns."""
    groups, errors = select_models(rows)
    warnings = []
    for model, positions in groups:
        own = rows.take(positions)
        findings = check_columns(own, model.columns) + _missing_tenors(own, model)
        errors += [finding.within(positions) for finding in findings]
        sound = np.flatnonzero(sound_rows(len(own), findings))
        if len(sound):
            findings = list(model.check(model_parameters(model, own.take(sound)), context))
            errors += [finding.within(positions[sound]) for finding in findings]
        for name in filter(own.has, own.names):
            if not any(column.covers(name) for column in (*rows.schema.columns, *model.columns)):
                warnings.append(Finding(positions[own.filled(name)], name, f"is not used by model {model.name!r}"))
    return errors, warnings


def _missing_tenors(rows: Rows, model: Model) -> list[Finding]:
    if not (columns := [column for column in model.columns if column.by_tenor]):
        return []
    reason = f"is missing; model {model.name!r} needs some tenor"
    return [Finding(~rows_with(rows, *columns), f"{columns[0].name}_5y", reason)]


def check_model_tables(context: Context) -> list[Problem]:
    """Errors in the further inputs that models read. They belong to no portfolio, so none can be rejected for them."""
    return [problem for model in all_models().values() for problem in model.check_tables(context)]


def row_curves(rows: Rows, dates: Floats, context: Context) -> ExitCurves:
    """Exit curves of checked rows, as rows by `dates` (in years).

    After its maturity a row's default probability stays as it is, and a survivor counts as prepaid.
    """
    maturity = rows.numbers("maturity", np.inf)[:, None]
    any_matures = maturity.min() < dates[-1]
    times = np.minimum(dates, maturity) if any_matures else np.broadcast_to(dates, (len(rows), len(dates)))
    curves = _mixed_curves(rows, times, context)
    if any_matures:
        matured = dates > maturity + TIME_SLACK
        curves.prepay = np.where(matured, 1 - curves.default, 0.0 if curves.prepay is None else curves.prepay)
        if curves.default_error is not None:
            before = 0.0 if curves.prepay_error is None else curves.prepay_error
            curves.prepay_error = np.where(matured, curves.default_error, before)
    return curves


def _mixed_curves(rows: Rows, times: Floats, context: Context) -> ExitCurves:
    groups = select_models(rows)[0]
    if groups and len(groups[0][1]) == len(rows):
        model = groups[0][0]
        return model_curves(model, model_parameters(model, rows), times, context)
    curves = ExitCurves(np.zeros(times.shape))
    for model, positions in groups:
        part = model_curves(model, model_parameters(model, rows.take(positions)), times[positions], context)
        _place(part, positions, curves)
    return curves


def model_curves(model: Model, parameters: Parameters, times: Floats, context: Context) -> ExitCurves:
    """One model's curves, as rows by dates like `times` (in years).

    Equal rows are computed once, and a value that is no probability becomes an error of its row.
    """
    if model.closed_form:
        return _guarded(model, model.curves(parameters, times, context))
    first, copies = distinct_rows([*parameters.values(), times[:, -1]])
    distinct = {name: values[first] for name, values in parameters.items()}
    curves = _guarded(model, model.curves(distinct, times[first], context))
    for name in _ARRAYS:
        if (values := getattr(curves, name)) is not None:
            setattr(curves, name, values[copies])
    for findings in (curves.errors, curves.warnings):
        findings[:] = [finding._replace(rows=np.isin(copies, finding.positions())) for finding in findings]
    return curves


def _place(part: ExitCurves, positions: Integers, curves: ExitCurves) -> None:
    for name in _ARRAYS:
        if (values := getattr(part, name)) is not None:
            if getattr(curves, name) is None:
                setattr(curves, name, np.zeros(curves.default.shape))
            getattr(curves, name)[positions] = values
    curves.errors += [finding.within(positions) for finding in part.errors]
    curves.warnings += [finding.within(positions) for finding in part.warnings]


def _guarded(model: Model, curves: ExitCurves) -> ExitCurves:
    """Removes rounding beyond [0, 1]. Anything larger, or NaN, becomes an error of its row."""
    curves.default = for_kernel(curves.default)
    if curves.prepay is not None:
        curves.prepay = for_kernel(curves.prepay)
    prepay = np.empty(0) if curves.prepay is None else curves.prepay.ravel()
    broken, falling = guard_curves(curves.default.ravel(), prepay, curves.default.shape[1])
    if (broken := broken & sound_rows(len(broken), curves.errors)).any():
        reason = f"model {model.name!r} gives no probability for these parameters; check their units"
        curves.errors.append(Finding(broken, "model", reason))
    if (falling := falling & sound_rows(len(falling), curves.errors)).any():
        reason = f"the default probability of model {model.name!r} falls between two dates; it is used as it is"
        curves.warnings.append(Finding(falling, "model", reason))
    return curves
