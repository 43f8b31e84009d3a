"""A whole job: its inputs, and its settings with every default resolved."""

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import date
from itertools import pairwise
from pathlib import Path
from typing import Any

from riskbatch.errors import InputError, Problem
from riskbatch.job.document import apply_overrides, copy_document, read_document
from riskbatch.job.inputs import on_date, read_inputs
from riskbatch.job.labels import TAPE, named_labels, with_label_columns
from riskbatch.job.settings import TIME_SLACK, Calibration, Measures, Settings
from riskbatch.job.validation import validated
from riskbatch.reading.source import Layout, Source
from riskbatch.storage.files import without_secrets
from riskbatch.tables.schema import TableSchema

MOST_DATES = 4000
"""Daily dates for ten years fit."""
MOST_LEVELS = 1000
TRANCHE_STEP = 0.25
_MEASURED_TABLES = dict.fromkeys(("loss", "segments", "regulatory", "sensitivities"), TAPE) | {"companies": "reserves"}

JobLike = str | os.PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class Job:
    """A loaded job: what to compute, and from which inputs."""

    settings: Settings
    inputs: Mapping[str, Source]
    folder: Path
    """What relative paths start from."""
    file: str | None = None
    problems: tuple[Problem, ...] = ()
    """A job with mistakes cannot run, but its sound inputs are still read, so that all is reported at once."""
    as_of: date | None = None
    """The date that fills `{as_of}` in paths."""

    @property
    def is_calibration(self) -> bool:
        """Whether it is a job for `calibrate`: it has quotes, or a section [calibration]."""
        return self.settings.calibration != Calibration() or not self.inputs.keys().isdisjoint(
            {"quotes", "default_history"}
        )

    def resolved(self) -> dict[str, Any]:
        """The job in the shape of its file, for the manifest."""
        inputs = {
            name: {"path": without_secrets(source.data) if isinstance(source.data, str) else None}
            | _recorded(on_date(source.layout, self.as_of))
            for name, source in self.inputs.items()
        }
        settings = self.settings.model_dump(mode="json")
        settings["output"]["path"] = self.settings.output.path and without_secrets(self.settings.output.path)
        return {"inputs": inputs, **settings}


def _recorded(layout: Layout) -> dict[str, Any]:
    join = {**layout.join, "path": without_secrets(layout.join["path"])} if layout.join else None
    return vars(layout) | {"join": join}


def load_job(job: JobLike, schemas: Mapping[str, TableSchema], overrides: Iterable[str] = ()) -> Job:
    """The job of a TOML file or mapping. Mistakes in its keys are not raised, but kept in its `problems`.

    `schemas` are the inputs that a job may have, and `overrides` are KEY=VALUE.
    """
    if isinstance(job, Mapping):
        document, folder, file = copy_document(job), Path.cwd(), None
    elif isinstance(job, str | os.PathLike):
        document, folder, file = read_document(Path(job)), Path(job).absolute().parent.resolve(), str(job)
    else:
        raise InputError(f"a job is the path of a TOML file or a mapping, not a {type(job).__name__}")
    apply_overrides(document, overrides)
    if TAPE in schemas:
        schemas = {**schemas, TAPE: with_label_columns(schemas[TAPE], named_labels(document))}
    inputs, messages = read_inputs(document.pop("inputs", None), schemas)
    settings, mistakes = validated(Settings, document)
    if settings is not None:
        settings = _resolve(settings, has_tranches="tranches" in inputs or "quotes" in inputs)
        mistakes = list(_mistakes(settings))
    if settings is None or mistakes:
        settings = _sound_sections(document)
    loaded = Job(settings, inputs, folder, file, ())
    messages = [*messages, *mistakes] or list(_idle_measures(loaded))
    return replace(loaded, problems=tuple(Problem(message, file=file) for message in messages))


def _idle_measures(job: Job) -> Iterator[str]:
    """A message for each measure that the job asks for, but has no input to take from."""
    for name, table in _MEASURED_TABLES.items():
        is_asked = getattr(job.settings.measures, name) != getattr(Measures(), name)
        if is_asked and table not in job.inputs and not job.is_calibration:
            yield f"measures.{name} applies only to {table}; add that input, or remove the key"


def revised_settings(settings: Settings, changes: Mapping[str, Any]) -> tuple[Settings, list[str]]:
    """The settings with new values for dotted keys, and no messages; or unchanged, with one for each mistake."""
    if not changes:
        return settings, []
    document = settings.model_dump()
    for key, value in changes.items():
        section, name = key.split(".")
        document[section][name] = value
    revised, mistakes = validated(Settings, document)
    if revised is None or (mistakes := list(_mistakes(revised))):
        return settings, mistakes
    return revised, []


def doubtful_settings(settings: Settings) -> list[str]:
    """A message for each setting that is allowed, but is probably a slip."""
    if abs(rate := settings.market.rate) > 1:
        return [f"market.rate = {rate:g} is read as {rate:.0%} a year; rates are decimals, 0.03 for 3%"]
    return []


def unused_dependence(job: Job) -> list[str]:
    """A message if the job states a dependence that nothing in it takes up."""
    is_used = TAPE in job.inputs or job.settings.measures.companies or job.is_calibration
    if is_used or job.problems or job.settings.dependence in ({}, {"copula": "independent"}):
        return []
    if "reserves" in job.inputs:
        mend = "set measures.companies = true to add up each company's reserves under it, or remove it"
        return [f"[dependence] is not used, as each reserve is computed alone; {mend}"]
    return ["[dependence] is not used, as it applies only to obligors and companies; remove it"]


def _sound_sections(document: Mapping[str, Any]) -> Settings:
    """Defaults stand in for the sections with mistakes, so that the others can be checked further."""
    alone = {key: validated(Settings, {key: value})[0] for key, value in document.items()}
    return Settings(**{key: getattr(one, key) for key, one in alone.items() if one and not any(_mistakes(one))})


def _resolve(settings: Settings, *, has_tranches: bool) -> Settings:
    step = settings.horizon.step or (TRANCHE_STEP if has_tranches else settings.horizon.years)
    horizon = settings.horizon.model_copy(update={"step": step})
    measures = settings.measures.model_copy(update={"levels": tuple(sorted(settings.measures.levels))})
    return settings.model_copy(update={"horizon": horizon, "measures": measures})


def _mistakes(settings: Settings) -> Iterator[str]:
    levels = sorted(settings.measures.levels)
    if len(levels) > MOST_LEVELS:
        yield f"measures.levels lists {len(levels):,} levels, and the limit is {MOST_LEVELS:,}; list fewer"
    for level in sorted({level for level, following in pairwise(levels) if level == following}):
        yield f"measures.levels lists {level} more than once; list each level once"
    segments = settings.measures.segments
    for name in sorted({name for name in segments if segments.count(name) > 1}):
        yield f"measures.segments lists {name!r} twice; list each column once"
    if not all(name.strip() for name in segments):
        yield "measures.segments lists an empty name; name a column of the tape"
    years, step = settings.horizon.years, settings.horizon.step
    if step and (years - TIME_SLACK) / step > MOST_DATES:
        yield (
            f"horizon.years = {years:g} and horizon.step = {step:g} give {years / step:,.0f} dates, and the limit is "
            f"{MOST_DATES:,}; take a longer step (both are in years)"
        )
    if settings.output.path is not None and not settings.output.path.strip():
        yield "output.path is empty; name a folder or leave the key out"
