"""The manual is true: its examples run and print what it shows, its links lead somewhere, its lists are whole.

Every page under docs/ is found and followed from top to bottom, in an empty folder that holds a copy of jobs/:

    ```sh                    each line is run: `riskbatch ...` or `cat FILE`. End one with `# exits with 2` if it should
    ```python                is run; the blocks of a page share their names
    ```text                  right after one of those: each line must be in the output, numbers to 0.2%
    ```csv file=tape.csv     is written to that file, whatever the language
    ```diff file=job.toml    edits that file
    ```toml                  must be a valid part of a job
    ```sh not-run            is only shown

To try one page: pytest tests/test_manual.py -k guide/tranches
"""

import importlib
import inspect
import json
import os
import pkgutil
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import typer

import riskbatch
from riskbatch.batch.runner import input_schemas
from riskbatch.batch.workloads import WORKLOADS
from riskbatch.cli.init.tape import write_job_for
from riskbatch.cli.main import app, main
from riskbatch.dependence.catalogue import build_copula
from riskbatch.job.job import load_job
from riskbatch.models import exit_curves

ROOT = Path(__file__).parents[1]
PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8")
    for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))
}
FENCE = re.compile(r"^```(\w*) ?([^\n]*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"(?<![\w.,;-])\d[\d,]*(?:\.\d+)?(?![\w.;])")
INDEX, TUTORIAL, DEVELOPING = "docs/README.md", "docs/guide/tutorial.md", "docs/developing.md"
JOBS, PYTHON = "docs/reference/jobs.md", "docs/reference/python.md"
RUN_ELSEWHERE = {
    "bank-capital": "test_manual.py",
    "cdx-pools": "calibration/test_tranche_fits.py",
    "contract-book": "contracts/test_workload.py",
    "creditrisk-plus": "portfolio/creditrisk_plus/test_jobs.py",
    "index-tranches": "test_example_jobs.py",
    "issuer-fit": "calibration/test_contract_fits.py",
    "lcds": "test_example_jobs.py",
    "reinsurance": "companies/test_companies.py",
    "reserves": "insurance/test_workload.py",
    "sector-book": "portfolio/simulation/test_runs.py",
    "tutorial": "test_manual.py",
}


def blocks(page, language):
    return [text for found, mark, text in FENCE.findall(PAGES[page]) if found == language and mark != "not-run"]


def pages_with(*languages):
    return [page for page in PAGES if any(blocks(page, language) for language in languages)]


def words_and_numbers(line):
    line = re.sub(r" \+- \S+", "", line)
    return "".join(NUMBER.sub("#", line).split()), [float(found.replace(",", "")) for found in NUMBER.findall(line)]


def assert_shown(shown, output):
    """A better method may move a figure within the 0.1% that it promises, and its error at will."""
    printed = list(map(words_and_numbers, output.splitlines()))
    for line in filter(str.strip, shown.splitlines()):
        words, numbers = words_and_numbers(line)
        assert (words, pytest.approx(numbers, rel=2e-3)) in printed, f"{line!r} is not in\n{output}"


def edit(job, diff):
    """Lines that start like the `-` lines become the `+` lines: one each, or all in place of a single one."""
    old, new = ([line[1:] for line in diff.splitlines() if line[0] == sign] for sign in "-+")
    text = job.read_text()
    for start, replacement in zip(old, new if len(old) > 1 else ["\n".join(new)], strict=True):
        text, count = re.subn(f"^{re.escape(start)}.*", replacement, text, flags=re.MULTILINE)
        assert count == 1, start
    job.write_text(text)


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")


@pytest.fixture
def follow(tmp_path, monkeypatch, capsys):
    """Does what a page says, in a folder that stands for the clone."""
    shutil.copytree(ROOT / "jobs", tmp_path / "jobs", ignore=shutil.ignore_patterns("results"))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())
    monkeypatch.setattr("signal.signal", lambda *handler: None)

    def run_line(line):
        program, *arguments = shlex.split(line, comments=True)
        if program == "cat":
            print(Path(*arguments).read_text(encoding="utf-8"))
        elif program == "riskbatch":
            in_process = ["--workers", "0"] if arguments[0] in ("run", "calibrate") else []
            monkeypatch.setattr(sys, "argv", [program, *arguments, *in_process])
            with pytest.raises(SystemExit) as stop:
                main()
            assert stop.value.code == int(line.partition("# exits with")[2] or 0), capsys.readouterr().err
        else:
            assert program in ("make", "pip"), f"cannot run {line!r}; mark its block `sh not-run`"

    def follow_page(page):
        names, output = {}, None
        for language, mark, text in FENCE.findall(PAGES[page]):
            if mark.startswith("file="):
                path = Path(mark.removeprefix("file="))
                (edit if language == "diff" else write)(path, text)
            elif mark:
                assert mark == "not-run"
            elif language == "text" and output is not None:
                assert_shown(text, output)
            elif language == "python":
                exec(compile(text, page, "exec"), names)
            elif language == "sh":
                for line in filter(str.strip, text.splitlines()):
                    run_line(line)
            output = "".join(capsys.readouterr()) if language in ("sh", "python") and not mark else None

    return follow_page


def test_the_readme(follow):
    follow("README.md")
    assert Path("results/report.html").is_file()


def test_init_drafts_the_columns_of_the_readme(tmp_path):
    (tape,), (job,) = blocks("README.md", "csv"), blocks("README.md", "toml")
    write(tmp_path / "tape.csv", tape)
    write_job_for(str(tmp_path / "tape.csv"), tmp_path)
    draft = (tmp_path / "job.toml").read_text()
    assert [line for line in job.splitlines() if line.startswith("columns.") and line not in draft] == []


def test_the_tutorial_ends_with_its_example_job(follow):
    follow(TUTORIAL)
    written = Path("book/job.toml").read_text().replace("../jobs/tutorial/", "")
    assert tomllib.loads(written) == tomllib.loads(Path("jobs/tutorial/job.toml").read_text())


@pytest.mark.filterwarnings("error::riskbatch.AccuracyWarning")
@pytest.mark.parametrize("page", sorted(set(pages_with("sh", "python")) - {"README.md", TUTORIAL, DEVELOPING}))
def test_examples_run_and_print_what_is_shown(page, follow):
    follow(page)


def test_a_wrong_figure_on_a_page_is_noticed(follow, monkeypatch):
    page = "```csv file=new/a.csv\ntotal 100\n```\n```sh\ncat new/a.csv\n```\n```text\ntotal 101\n```\n"
    monkeypatch.setitem(PAGES, "new.md", page)
    with pytest.raises(AssertionError, match="'total 101' is not in"):
        follow("new.md")


def test_the_worked_model_needs_only_its_file(tmp_path):
    (tmp_path / "weibull.py").write_text(*blocks(DEVELOPING, "python"))
    # In a process of its own, since the catalogue of models is made once.
    script = """
import sys, riskbatch.models, pyarrow as pa
riskbatch.models.__path__.append(sys.argv[1])
row = dict(obligor_id="a", exposure=100, lgd=0.5, model="weibull", life_scale=10, life_shape=2)
job = {"inputs": {"obligors": pa.Table.from_pylist([row])}, "dependence": {"copula": "independent"}}
print(riskbatch.run(job)["summary"]["expected_loss"][0])
"""
    done = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(50 * 0.00995016625)


@pytest.mark.parametrize("page", pages_with("toml"))
def test_job_fragments_are_valid(page):
    for fragment in map(tomllib.loads, blocks(page, "toml")):
        assert load_job({"inputs": {"obligors": "book.csv"}} | fragment, input_schemas(WORKLOADS)).problems == ()
        if "dependence" in fragment:
            build_copula(fragment["dependence"])


@pytest.mark.parametrize("name", sorted(job.parent.name for job in ROOT.glob("jobs/*/job.toml")))
def test_every_example_job_is_listed_and_run(name, tmp_path):
    assert f"| `jobs/{name}` |" in PAGES["docs/guide/examples.md"]
    if name in RUN_ELSEWHERE:
        assert name in (ROOT / "tests" / RUN_ELSEWHERE[name]).read_text(encoding="utf-8")
    else:
        results = riskbatch.run(ROOT / "jobs" / name / "job.toml", out=tmp_path / "out")
        assert [table for table in results if not results[table].num_rows] == ["rejected"]


def anchors(path):
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", path.read_text(encoding="utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", FENCE.sub("", PAGES[page])):
        file, _, anchor = target.partition("#")
        yield ((ROOT / page).parent / file).resolve() if file else ROOT / page, anchor


@pytest.mark.parametrize("page", PAGES)
def test_links_resolve(page):
    broken = [(to, anchor) for to, anchor in links(page) if not to.exists() or (anchor and anchor not in anchors(to))]
    assert broken == []


def test_the_index_leads_to_every_page():
    listed = {to for to, _ in links(INDEX)}
    assert {page for page in PAGES if (ROOT / page).resolve() not in listed} == {"README.md", INDEX}


@pytest.mark.parametrize("page", PAGES)
def test_named_files_exist(page):
    named = re.findall(r"`((?:jobs|tests)/[\w./-]+|\w+/[\w/]+\.py)`", PAGES[page])
    missing = {name for name in named if not any((folder / name).exists() for folder in (ROOT, ROOT / "riskbatch"))}
    assert missing <= {"riskbatch/models/weibull.py"}


def test_the_commands_and_flags_are_listed():
    section = PAGES[JOBS].partition("## Commands")[2].partition("\n## ")[0]
    program = typer.main.get_command(app)
    commands = (program, *program.commands.values())
    flags = {name for command in commands for option in command.params for name in option.opts if name[0] == "-"}
    assert set(re.findall(r"^\| `riskbatch (\w+)", section, re.MULTILINE)) == set(program.commands)
    assert set(re.findall(r"[` \[](--\w[\w-]*)", section)) - {"--help"} == flags


def test_the_job_keys_are_listed():
    schema = json.loads((ROOT / "schemas/job.json").read_text(encoding="utf-8"))["$defs"]
    for section, page in (("Input", "inputs"), ("Calibration", "calibration")):
        text = PAGES[f"docs/reference/{page}.md"]
        assert [key for key in schema[section]["properties"] if f"`{key}`" not in text] == []
    for section in ("Horizon", "Market", "Method", "Measures", "Pricing", "Output"):
        keys = [f"`{section.lower()}.{key}`" for key in schema[section]["properties"]]
        assert [key for key in keys if key not in PAGES[JOBS]] == []


def plain_signature(thing):
    if not inspect.isfunction(thing):
        return ""
    parameters = inspect.signature(thing).parameters.values()
    return str(inspect.Signature([parameter.replace(annotation=parameter.empty) for parameter in parameters]))


def test_the_public_names_are_those_listed():
    packages = [found.name for found in pkgutil.iter_modules(riskbatch.__path__, "riskbatch.") if found.ispkg]
    public = {
        f"{module.__name__}.{name}{plain_signature(getattr(module, name))}"
        for module in (riskbatch, *map(importlib.import_module, packages))
        for name in getattr(module, "__all__", ())
    }
    assert set(re.findall(r"`(riskbatch\.[^`]+)`", PAGES[PYTHON])) == public


@pytest.mark.parametrize(("times", "rate", "message"), [(["soon"], 0, "times must be"), (1, [0.1, 0.2], "rate = ")])
def test_bad_arguments_raise_the_documented_error(times, rate, message):
    with pytest.raises(riskbatch.InputError, match=message):
        exit_curves("pd", times, rate=rate, pd=0.1)
