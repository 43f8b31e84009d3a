"""Runs the named benchmarks, and prints a table of times, ratios and targets. Without names, it lists them.

    python -m benchmarks cents fat strip --scale 0.05 --cpu

riskbatch's time is the whole run, Parquet to Parquet, after a warm-up; where a row has many portfolios, it is for one
of them. A peer's first use installs it under benchmarks/.work. The status is 1 if a row fails or its results differ.
"""

import argparse
import importlib
import pkgutil
import sys
import tempfile
import traceback
from pathlib import Path

import pyarrow as pa

from benchmarks import rows
from benchmarks.row import Line, Options, Row

COLUMNS = "{:<24}{:>11}{:>11}{:>10}{:>21} {:<10}{}"


def all_rows() -> dict[str, Row]:
    """The rows of every module in benchmarks/rows, by name."""
    modules = (
        importlib.import_module(f"{rows.__name__}.{found.name}") for found in pkgutil.iter_modules(rows.__path__)
    )
    return {row.name: row for module in modules for row in module.ROWS}


def duration(seconds: float) -> str:
    """The time in milliseconds below a second, and in seconds otherwise."""
    return f"{1e3 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:,.{2 if seconds < 100 else 0}f} s"


def formatted(line: Line) -> str:
    """The line as a row of the printed table."""
    ratio = f"{line.ratio:,.0f}x" if line.ratio >= 100 else f"{line.ratio:.3g}x"
    verdict = line.target.verdict(line.ratio) if line.target else ""
    note = line.note if line.agrees else f"RESULTS DIFFER: {line.note}"
    times = duration(line.seconds), duration(line.beside_seconds)
    return COLUMNS.format(line.name, *times, ratio, str(line.target or ""), verdict, note)


def run_row(row: Row, arguments: argparse.Namespace) -> bool:
    """Print the row's lines as they come, and return whether it ran and both sides agreed."""
    agreed = True
    with tempfile.TemporaryDirectory(dir=arguments.folder) as name:
        options = Options(Path(name).resolve(), arguments.scale, arguments.cpu, arguments.release, arguments.scheduler)
        try:
            for line in row.measure(options):
                print(formatted(line), flush=True)
                agreed &= line.agrees
        except Exception as error:
            traceback.print_exc()
            print(f"{row.name:<24}FAILED: {type(error).__name__}", flush=True)
            return False
    return agreed


def main() -> None:
    """Runs the rows named on the command line, and exits with status 1 if one of them fails."""
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help="the rows to run, or `all`")
    parser.add_argument("--scale", type=float, default=1.0, help="the share of the portfolios, names or paths to run")
    parser.add_argument("--cpu", action="store_true", help="count CPU time in the one-core rows, for a busy machine")
    parser.add_argument("--release", type=Path, help="a checkout of the first release to use instead of installing it")
    parser.add_argument("--scheduler", help="for `fleet`, `large` and `start`: a Dask cluster in place of a local one")
    parser.add_argument("--folder", help="where to put the files; with --scheduler, a folder that the workers share")
    arguments, known = parser.parse_args(), all_rows()
    names = list(known) if arguments.names == ["all"] else arguments.names
    if unknown := [name for name in names if name not in known]:
        parser.error(f"no row is called {', '.join(unknown)}; choose from {', '.join(known)}")
    if arguments.release and not (arguments.release / "riskbatch" / "__init__.py").exists():
        parser.error(f"{arguments.release} is not a checkout of riskbatch")
    if not names:
        print("\n".join(f"{row.name:<12}{row.summary}" for row in known.values()))
        return
    pa.set_cpu_count(1)
    print(COLUMNS.format("row", "riskbatch", "beside", "ratio", "target, tuned", "", "results"))
    outcomes = [run_row(known[name], arguments) for name in names]
    sys.exit(not all(outcomes))


if __name__ == "__main__":
    main()
