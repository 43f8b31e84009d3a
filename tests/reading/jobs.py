"""Whole runs on small tapes, and a user who pastes what the messages advise."""

import re
import warnings
from typing import NamedTuple

import riskbatch
from riskbatch import InputError

DATED = "[market]\ndate = 2026-06-30\n"
_VALUE = r'\{(?:[^{}]|\{[^{}]*\})*\}|\[[^\]]*\]|"[^"]*"|true'
_ADVICE = re.compile(rf"\b([a-z_]+) = ({_VALUE})")


class Outcome(NamedTuple):
    """The figures at the horizon, or else the errors."""

    figures: dict
    errors: list
    warnings: list
    record: dict

    @property
    def said(self):
        return "\n".join(self.errors + self.warnings)

    def near(self, **expected):
        assert not self.errors, self.said
        return all(abs(self.figures[name] - value) <= 1e-5 * abs(value) for name, value in expected.items())


def outcome(folder, tape=None, keys="", rest="", *, path="tape.csv", as_of=None, **files):
    """Runs a job with these keys for the tape and `rest` below them. `files` are further inputs, as CSV."""
    if tape is not None:
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_text(tape, "utf-8")
    for name, text in files.items():
        (folder / f"{name}.csv").write_text(text, "utf-8")
    others = "".join(f'{name} = "{name}.csv"\n' for name in files)
    job = f'[inputs]\n{others}[inputs.obligors]\npath = "{path}"\n{keys}\n{rest}\n'
    (folder / "job.toml").write_text(job + '[dependence]\ncopula = "independent"\n', "utf-8")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            results = riskbatch.run(folder / "job.toml", as_of=as_of)
    except InputError as error:
        return Outcome({}, [str(problem) for problem in error.problems], [], {})
    risk = {f"var_{row['level'] * 100:g}": row["value_at_risk"] for row in results["risk"].to_pylist()}
    texts = [text for entry in results.manifest["warnings"] for text in entry["examples"]]
    return Outcome(results["summary"].to_pylist()[-1] | risk, [], texts, results.manifest["inputs"]["obligors"])


def advice(message):
    """Each line that a message offers for the job."""
    return [f"{key} = {value}" for key, value in _ADVICE.findall(message)]


def steps(result):
    return {step["step"]: (step["rows"], round(step["amount"], 2)) for step in result.record["reconciliation"]}
