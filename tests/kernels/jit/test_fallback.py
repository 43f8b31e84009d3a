"""Kernels under a numba that has not been tried, and edits under either, on a copy of `kernels` in new processes."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import riskbatch

CALLEE = """
from riskbatch.kernels.jit import routine

@routine
def grown(number):
    return 2 * number
"""
CALLER = """
from riskbatch.kernels.callee import grown
from riskbatch.kernels.jit import kernel
from riskbatch.kernels.jit.lanes import lane_rows, load, root, splat, store, total

@kernel
def entry(number):
    rows = lane_rows(1)
    store(rows, 0, root(splat(number) * splat(number)))
    return grown(total(load(rows, 0)))
"""
SCRIPT = """
import json, sys
import numba

if sys.argv[1] == "untried":
    numba.version_info = numba.version_info._replace(short=(9, 0))
from riskbatch.kernels.caller import entry
from riskbatch.kernels.jit.cache import cached_kernel_count

print(json.dumps({
    "value": entry(1.5),
    "compiled": not entry.stats.cache_hits,
    "stored": cached_kernel_count(),
    "private": any(f"riskbatch.kernels.jit.{name}" in sys.modules for name in ("compiler", "kernel_files")),
    "numba's folder": numba.config.CACHE_DIR,
}))
"""


@pytest.fixture
def root(tmp_path):
    source, package = Path(riskbatch.__file__).parent, tmp_path / "riskbatch"
    shutil.copytree(source / "kernels/jit", package / "kernels/jit")
    for name in ("__init__.py", "arrays.py", "errors.py", "kernels/__init__.py"):
        shutil.copy(source / name, package / name)
    (package / "kernels/callee.py").write_text(CALLEE)
    (package / "kernels/caller.py").write_text(CALLER)
    return tmp_path


def start(root, version, cache="cache"):
    environment = os.environ | {"RISKBATCH_CACHE_DIR": str(root / cache), "NUMBA_CACHE_DIR": ""}
    command = [sys.executable, "-B", "-c", SCRIPT, version]
    return subprocess.Popen(command, cwd=root, env=environment, stdout=subprocess.PIPE)


def outcome(process):
    printed, _ = process.communicate()
    assert process.returncode == 0
    return json.loads(printed)


@pytest.mark.parametrize("version", ["tried", "untried"])
def test_an_edit_to_a_callee_in_another_file_is_noticed(root, version):
    first = {"value": 24, "compiled": True, "stored": 1, "private": version == "tried", "numba's folder": ""}
    assert outcome(start(root, version)) == first
    assert outcome(start(root, version)) == first | {"compiled": False}
    (root / "riskbatch/kernels/callee.py").write_text(CALLEE.replace("2 *", "3 *"))
    assert outcome(start(root, version)) == first | {"value": 36, "stored": 2}


@pytest.mark.parametrize(("suffix", "damage"), [("nbi", lambda data: b""), ("nbc", lambda data: data[:-9])])
def test_one_of_two_processes_mends_a_damaged_file_for_both(root, suffix, damage):
    outcome(start(root, "untried"))
    [file] = (root / "cache").rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    both = map(outcome, [start(root, "untried"), start(root, "untried")])
    assert sorted((each["value"], each["compiled"]) for each in both) == [(24, False), (24, True)]


def test_an_unwritable_cache_costs_only_time(root):
    # No folder can be made below a file, even by root.
    (root / "file").touch()
    assert outcome(start(root, "untried", cache="file/kernels"))["value"] == 24
    assert not list(root.rglob("*.nbc"))
