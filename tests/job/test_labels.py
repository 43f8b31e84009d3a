"""Columns of the tape that a job names, as a workload gets them."""

import pytest

import riskbatch
from riskbatch.batch.inputs.intake import find_inputs
from riskbatch.job.job import load_job
from riskbatch.job.problems import Findings
from riskbatch.models.obligors import obligors_schema
from riskbatch.reading.formats.decode import split_file
from riskbatch.reading.read import Reader
from riskbatch.tables.rows import Rows

TAPE = (
    "obligor_id,exposure,lgd,pd,Sector,Business Unit,Land,undrawn,maturity,branch\n"
    "a,10,0.5,0.01,banks,North,DE,5,2,7\n"
    "b,20,0.5,0.02,oil,,FR,9,2.5,12\n"
)


def job(folder, segments, tape=TAPE, **keys):
    (folder / "tape.csv").write_text(tape)
    inputs = {"obligors": {"path": str(folder / "tape.csv"), **keys}}
    return {"inputs": inputs, "dependence": {"copula": "independent"}, "measures": {"segments": segments}}


def read(document):
    loaded = load_job(document, {"obligors": obligors_schema()})
    assert not loaded.problems
    [found] = find_inputs(loaded, [obligors_schema()], Findings(rejecting=False))
    return Rows(found.view.schema, Reader(*found.view).read(split_file(found.files[0])))


@pytest.mark.parametrize(
    ("name", "keys", "cells"),
    [
        ("business_unit", {}, ["North", None]),
        ("Business Unit", {"defaults": {"Business Unit": "South"}}, ["North", "South"]),
        ("country", {"columns": {"country": "Land"}, "labels": {"country": {"DE": "Germany"}}}, ["Germany", "FR"]),
        ("desk", {"defaults": {"desk": 3}}, ["3", "3"]),
        ("branch", {}, ["7", "12"]),
        ("maturity", {}, ["2", "2.5"]),
        ("Sector", {"labels": {"Sector": {"oil": "energy"}}}, ["banks", "energy"]),
        ("Land", {"columns": {"rating": "Land"}}, ["DE", "FR"]),
        ("undrawn", {}, ["5", "9"]),
    ],
)
def test_a_named_column_is_read_as_labels_and_changes_no_other(tmp_path, name, keys, cells):
    rows = read(job(tmp_path, [name], **keys))
    codes, labels = rows.labels(name)
    assert [labels[code] if code >= 0 else None for code in codes] == cells
    assert rows.has("sector")
    assert not rows.has("undrawn")
    assert rows.numbers("maturity").tolist() == [2, 2.5]


def test_a_label_may_come_from_a_joined_table(tmp_path):
    (tmp_path / "branches.csv").write_text("branch,region\n7,East\n12,West\n")
    rows = read(job(tmp_path, ["region"], join={"path": str(tmp_path / "branches.csv"), "on": "branch"}))
    assert rows.labels("region")[1] == ["East", "West"]


@pytest.mark.parametrize(
    ("segments", "message"),
    [
        (["brunch"], "brunch.*no file has it.*did you mean 'branch'"),
        (["rating"], "rating.*no file has it"),
        (["branch", "branch"], "lists 'branch' twice"),
    ],
)
def test_refusals(tmp_path, segments, message):
    with pytest.raises(riskbatch.InputError, match=message):
        riskbatch.run(job(tmp_path, segments), workers=0)


def test_currencies_as_segments_still_warn_that_nothing_is_converted(tmp_path):
    tape = "obligor_id,exposure,lgd,pd,currency\na,10,0.5,0.01,EUR\nb,20,0.5,0.02,USD\n"
    with pytest.warns(UserWarning, match="several currencies") as caught:
        riskbatch.run(job(tmp_path, ["currency"], tape), workers=0)
    assert len(caught) == 1
