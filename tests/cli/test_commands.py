"""The commands and the Python interface, on the real workloads."""

import json
import os
import subprocess
import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import riskbatch
from riskbatch.cli.main import main
from riskbatch.cli.terminal import note

JOB = '[inputs]\nobligors = "book.csv"\n[dependence]\ncopula = "gaussian"\ncorrelation = 0.2\n'
HEADER = "portfolio_id,obligor_id,exposure,lgd,pd\n"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command in this process; gives its status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())
    monkeypatch.setattr("signal.signal", lambda *handler: None)
    (tmp_path / "job.toml").write_text(JOB)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["riskbatch", *arguments])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return call


def python(folder, *arguments):
    done = subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done


def test_the_starter_job_runs_alike_in_process_and_on_workers(command, tmp_path):
    assert command("init", "d")[0] == 0
    assert command("init", "d")[0] == 2
    status, out, _ = command("check", "d/job.toml")
    assert status == 0 and out.startswith("obligors: 200 rows in 1 file\n") and "tranches: 4 rows in 1 file\n" in out
    assert out.endswith("The job can run: 2 portfolios.\n")
    status, out, _ = command("run", "d/job.toml", "--workers", "0", "--out", "here")
    assert status == 0
    assert all(text in out for text in ("Risk at 5 years", "high_yield", "0.999", "mezzanine", "par spread (bp)"))
    done = python(tmp_path, "-m", "riskbatch", "run", "d/job.toml", "--workers", "2")
    assert done.stdout.splitlines()[:-2] == out.splitlines()[:-2]
    assert [json.loads(line)["message"] for line in done.stderr.splitlines()[:3]] == [
        "Reading ...",
        "Checking ...",
        "Computing ...",
    ]
    assert dict(riskbatch.load("d/results")) == dict(riskbatch.load("here"))
    status, out, err = command("run", "d/job.toml", "--workers", "0", "--log-format", "text")
    assert status == 0 and "An earlier run computed 2 portfolios" in out and err.startswith("The results are up to")
    status, _, err = command("run", "d/job.toml", "--workers", "0", "--set", "market.rate=0.5")
    assert status == 2 and "--overwrite" in err


def test_the_log_format_ends_with_its_command(command, capsys):
    status, _, err = command("run", "missing.toml", "--workers", "0", "--log-format", "json")
    assert status == 2 and json.loads(err)["level"] == "error"
    note("plain")
    assert capsys.readouterr().err == "plain\n"


def test_a_script_needs_no_guard_and_only_workers_need_dask(command, tmp_path):
    (tmp_path / "book.csv").write_text(HEADER + "p,a,1,1,0.1\np,b,2,1,0.1\n")
    (tmp_path / "script.py").write_text(
        "import os, sys, riskbatch\n"
        "assert 'numpy' not in sys.modules\n"
        "alone = riskbatch.run('job.toml')\n"
        "assert 'distributed' not in sys.modules\n"
        "before = dict(os.environ)\n"
        "print(dict(riskbatch.run('job.toml', workers=1)) == dict(alone), before == dict(os.environ))\n"
    )
    assert python(tmp_path, "script.py").stdout == "True True\n"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["book.csv", "job.toml", "script.py"]


def test_bad_input_fails_or_is_rejected(command, tmp_path):
    (tmp_path / "book.csv").write_text(HEADER + "good,a,1,1,0.1\nbad,a,1,1,2.5\nbad,b,1,1,high\n")
    for name in ("check", "run"):
        status, out, err = command(name, "job.toml", "--workers", "0")
        assert (status, out) == (2, "")
        assert "error: 2 problems" in err and "book.csv, row 3, in 'bad', id 'a', column pd, value 2.5" in err
    assert not (tmp_path / "results").exists()
    for name in ("check", "run"):
        status, out, err = command(name, "job.toml", "--workers", "0", "--set", "output.on_error=reject")
        assert status == 3 and "1 portfolio (1 more rejected)" in out and "rejected: book.csv, row 4" in err
    assert set(riskbatch.load("results")["risk"]["portfolio_id"].to_pylist()) == {"good"}
    with pytest.warns(UserWarning, match="input was left out"):
        (tmp_path / "job.toml").write_text(JOB + '[output]\non_error = "reject"\n')
        riskbatch.run("job.toml")


def test_dates_json_logs_and_compiling_ahead(command, tmp_path):
    (tmp_path / "book.csv").write_text(HEADER + "p,a,1,1,0.1\n")
    (tmp_path / "2024-02-29.csv").write_text(HEADER + "p,a,1,1,2.5\n")
    status, out, _ = command("compile", "job.toml")
    assert status == 0 and "compiled kernels are in" in out and not (tmp_path / "results").exists()
    nightly = ("run", "job.toml", "--workers", "0", "--as-of", "2024-02-29", "--out", "nights/{as_of}")
    status, _, err = command(*nightly, "--set", "inputs.obligors={as_of}.csv")
    last = [json.loads(line) for line in err.splitlines()][-1]
    assert (status, last["level"], last["file"], last["row"], last["column"]) == (2, "error", "2024-02-29.csv", 2, "pd")
    last = json.loads(command(*nightly)[2].splitlines()[-1])
    assert (last["event"], last["as_of"]) == ("finished", "2024-02-29")
    assert last["run_id"] == riskbatch.load("nights/2024-02-29").manifest["run_id"]


def test_a_column_that_every_row_needs_gets_one_message(command, tmp_path):
    (tmp_path / "book.csv").write_text("obligor_id,exposure,pd\n" + "".join(f"n{n},1,0.1\n" for n in range(99)))
    [line] = [line for line in command("check", "job.toml")[2].splitlines() if not line.endswith("...")]
    assert "lgd" in line and "98 more rows" in line


def test_the_summary_of_many_portfolios_is_short_and_shows_ids_as_text(command, tmp_path):
    ids = [*(f"p{number}" for number in range(999)), "[red]x[/]\x1b[2J"]
    book = {"portfolio_id": ids, "obligor_id": ids, "exposure": range(1, 1001), "lgd": [1] * 1000, "pd": [0.1] * 1000}
    pq.write_table(pa.table(book | {"sectr": ids}), tmp_path / "book.parquet")
    status, out, err = command("run", "job.toml", "--workers", "0", "--set", "inputs.obligors=book.parquet")
    assert status == 0 and len(out.splitlines()) < 40
    assert "The 5 largest of 1,000 portfolios" in out and r"[red]x[/]\x1b[2J" in out and "\x1b" not in out
    assert "looks like 'sector'" in err
    assert json.loads((tmp_path / "results/manifest.json").read_text())["inputs"]["obligors"]["rows"] == 1000


@pytest.mark.parametrize(
    ("arguments", "status", "text"),
    [
        (["schema"], 0, "tranche_prices"),
        (["schema", "obligors"], 0, "hazard_rate"),
        (["schema", "risk"], 0, "value_at_risk_error"),
        (["schema", "obligor"], 2, "did you mean 'obligors'?"),
        (["--version"], 0, riskbatch.__version__),
        (["run", "none.toml", "--workers", "0"], 2, "does not exist"),
        (["run", "job.toml", "--workers", "0", "--scheduler", "tcp://127.0.0.1:1"], 2, "not both"),
        (["check", "job.toml", "--set", "dependence.corelation=0.1"], 2, "did you mean 'correlation'?"),
    ],
)
def test_short_commands(command, arguments, status, text):
    found, out, err = command(*arguments)
    assert found == status and text in (err if status else out)
