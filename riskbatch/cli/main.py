"""The command line. Commands import what they need when they run, so that `--help` is quick."""

import atexit
import contextlib
import gc
import os
import signal
import sys
import tempfile
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

import riskbatch
from riskbatch.batch.cluster.processes import ONE_THREAD, WAIT_SECONDS, ClusterProcess, lasting_imports
from riskbatch.cli.report import export, report
from riskbatch.cli.terminal import Log, complain, note, say
from riskbatch.errors import FolderBusyError, InputError

if TYPE_CHECKING:
    from riskbatch.batch.runner import Runner

FAILED, BAD_INPUT, REJECTED = 1, 2, 3
BUSY = 75
"""EX_TEMPFAIL of sysexits.h: try again later."""

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

JobFile = Annotated[Path, typer.Argument(metavar="JOB.toml", help="The job file.", readable=False)]
Workers = Annotated[int | None, typer.Option(min=0, metavar="N", help="Local worker processes; 0 uses this process.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Use the Dask cluster at this address.")]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a key of the job; may be repeated.")
]
AsOf = Annotated[str | None, typer.Option(metavar="DATE", help="Fills {as_of} in the job; default: today.")]
Wait = Annotated[float, typer.Option(min=1, metavar="SECONDS", help="How long to wait for a scheduler or a worker.")]
StatusPort = Annotated[
    int | None, typer.Option(min=1, max=65535, metavar="PORT", help="Serve the local cluster's status on loopback.")
]
LogFormat = Annotated[
    Literal["auto", "text", "json"], typer.Option(help="The lines on stderr; auto is JSON unless it is a terminal.")
]


def _show_version(asked: bool) -> None:
    if asked:
        say(f"riskbatch {riskbatch.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Portfolio risk batches: loss distributions, VaR and tranche spreads.

    Exit status: 0 done; 2 bad job or input; 3 done, but input was rejected; 75 results folder busy; 1 anything else.
    """


@app.command("calibrate", help="Fit a model to quotes, and write the fitted parameters as an input for run.")
@app.command()
def run(
    context: typer.Context,
    job: JobFile,
    out: Annotated[str | None, typer.Option(metavar="DIR", help="The results folder; default: the job's.")] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overrides: Overrides = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace earlier results.")] = False,
    update: Annotated[bool, typer.Option("--update", help="As --overwrite, but compute only what changed.")] = False,
    as_of: AsOf = None,
    wait: Wait = WAIT_SECONDS,
    log_format: LogFormat = "auto",
    status_port: StatusPort = None,
) -> None:
    """Run a job and write its results. By default a local cluster computes it, with one worker a core."""
    Log.as_json = log_format == "json" or (log_format == "auto" and not sys.stderr.isatty())
    every_core = workers is None and scheduler is None
    with _runner(workers, scheduler, as_of, wait, every_core=every_core, status_port=status_port) as runner:
        from riskbatch.batch.api import results_folder
        from riskbatch.batch.workloads import require_command
        from riskbatch.cli.summary import show_run

        loaded = runner.load(job, overrides or ())
        require_command(loaded, calibrating=context.info_name == "calibrate")
        folder = results_folder(loaded, out, default="results")
        results = runner.run(loaded, folder, overwrite=overwrite, update=update)
    show_run(results, runner.workloads, str(folder))
    raise typer.Exit(REJECTED if results.manifest["tables"]["rejected"]["rows"] else 0)


@app.command()
def check(
    job: JobFile,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overrides: Overrides = None,
    as_of: AsOf = None,
    wait: Wait = WAIT_SECONDS,
) -> None:
    """Validate a job and every row of its inputs, and compute nothing."""
    with _runner(workers, scheduler, as_of, wait) as runner:
        from riskbatch.cli.summary import show_check

        manifest, rejected = runner.check(runner.load(job, overrides or ()))
    show_check(manifest, rejected)
    raise typer.Exit(REJECTED if rejected.num_rows else 0)


@app.command()
def compare(
    old: Annotated[str, typer.Argument(metavar="OLD", help="The results folder of the earlier run.")],
    new: Annotated[str, typer.Argument(metavar="NEW", help="The results folder of the later run.")],
    explain: Annotated[bool, typer.Option("--explain", help="Split each portfolio's change by cause.")] = False,
    out: Annotated[str | None, typer.Option(metavar="DIR", help="Store the tables and a report here.")] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    wait: Wait = WAIT_SECONDS,
) -> None:
    """Show what differs between two runs and the largest moves. Only --explain computes, by default on every core."""
    if not explain:
        workers, scheduler = 0, None
    with _runner(workers, scheduler, wait=wait, every_core=workers is None and scheduler is None) as runner:
        from riskbatch.cli.comparison import show_comparison
        from riskbatch.comparison.api import compare_runs
        from riskbatch.storage.files import absolute

        comparison = compare_runs(old, new, runner.cluster, runner.progress, explain=explain, out=out)
    show_comparison(comparison, out and absolute(out, Path.cwd()))


app.command()(report)
app.command()(export)


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder to write to.")],
    tape: Annotated[str | None, typer.Option("--from", metavar="FILE", help="Your own tape, or claims.")] = None,
) -> None:
    """Write a starter job and a sample book that run as they are, or a job for your own tape."""
    if tape is None:
        from riskbatch.cli.init.starter import write_starter

        write_starter(folder)
    else:
        from riskbatch.cli.init.tape import write_job_for

        write_job_for(tape, folder)


@app.command("compile")
def compile_kernels(
    jobs: Annotated[list[Path], typer.Argument(metavar="JOB.toml...", help="Small jobs like those that will be run.")],
) -> None:
    """Compile the kernels that these jobs use into the cache, so that later runs start at once. Writes no results."""
    with _runner(0, None) as runner:
        from riskbatch.kernels.jit.cache import cache_folders, cached_kernel_count, require_writable_cache

        require_writable_cache()
        for job in jobs:
            # A run with a folder also hashes its rows, which takes kernels.
            with tempfile.TemporaryDirectory(prefix="riskbatch-") as out:
                runner.run(runner.load(job), out)
    say(f"{cached_kernel_count()} compiled kernels are in {cache_folders()[0]}.")


@app.command()
def schema(table: Annotated[str | None, typer.Argument(metavar="[TABLE]", help="An input or result.")] = None) -> None:
    """List the tables, or show a table's columns and models."""
    from riskbatch.cli.schema import show_table, show_tables

    if table is None:
        show_tables()
    else:
        show_table(table)


@contextlib.contextmanager
def _runner(
    workers: int | None,
    scheduler: str | None,
    as_of: str | None = None,
    wait: float = WAIT_SECONDS,
    *,
    every_core: bool = False,
    status_port: int | None = None,
) -> Iterator["Runner"]:
    """The runner for a command, with its progress on stderr."""
    has_cluster, can_fork = bool(workers or every_core), _can_fork()
    with contextlib.ExitStack() as stack:
        # A new program starts first, so that its imports run beside ours. A fork starts after them, and shares them.
        process = stack.enter_context(ClusterProcess()) if has_cluster and not can_fork else None
        with lasting_imports():
            from riskbatch.batch.cluster.launch import ClusterOptions, core_count
            from riskbatch.batch.runner import Runner
            from riskbatch.batch.workloads import WORKLOADS
            from riskbatch.cli.progress import terminal_progress

        if has_cluster and can_fork:
            process = stack.enter_context(ClusterProcess(is_forked=True))
        workers = core_count() if every_core else workers
        cluster = ClusterOptions(
            workers=workers, scheduler=scheduler, process=process, wait=wait, status_port=status_port
        )
        with terminal_progress() as progress:
            yield Runner(WORKLOADS, cluster, progress, as_of)


def _can_fork() -> bool:
    """Only a process that has computed nothing yet is sure to have no threads. macOS's libraries survive no fork."""
    return sys.platform == "linux" and "numpy" not in sys.modules


def main() -> None:
    """Runs the command in `sys.argv`, and exits with its status. Unlike the library, it owns its process."""
    # Before NumPy loads: the workers are the parallelism, and threaded BLAS may round differently.
    os.environ.update(ONE_THREAD)
    # Leaves by the same way as an error does, which stops the workers and keeps the finished shards.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    # Searching the imported libraries for garbage on the way out takes longer than a small job does.
    atexit.register(gc.freeze)
    try:
        app(prog_name="riskbatch")
    except InputError as error:
        complain(error)
        sys.exit(BUSY if isinstance(error, FolderBusyError) else BAD_INPUT)
    except OSError as error:
        complain(error)
        sys.exit(FAILED)
    except Exception as error:
        if not Log.as_json:
            raise
        note(f"error: {error!r}", traceback=traceback.format_exc())
        sys.exit(FAILED)
    finally:
        Log.as_json = False  # the format belongs to one command, and a process may run several
