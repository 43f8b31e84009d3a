"""The kernel cache, on a kernel that compiles in a moment."""

import fcntl
import logging
import os
import subprocess
import sys
import threading

import numba
import pytest

from riskbatch.kernels.jit import kernel, kernel_files
from riskbatch.kernels.jit.cache import require_writable_cache


def doubled(number):
    return 2 * number


@pytest.fixture
def compiles(monkeypatch, caplog):
    """Whether a fresh copy of the kernel has to be compiled, given these cache folders."""

    def call(*folders):
        monkeypatch.setenv("RISKBATCH_CACHE_DIR", os.pathsep.join(map(str, folders)))
        caplog.clear()
        with caplog.at_level(logging.INFO, "riskbatch.kernels.jit.cache"):
            assert kernel(doubled)(1.5) == 3
        return "compiling kernel" in caplog.text

    return call


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-9], lambda data: data[:99] + data[:98:-1]])
def test_a_damaged_kernel_is_compiled_again_and_mended(tmp_path, compiles, damage):
    assert compiles(tmp_path) and not compiles(tmp_path)
    [file] = tmp_path.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert compiles(tmp_path) and not compiles(tmp_path)


def test_an_unwritable_cache_costs_only_time_and_further_folders_are_only_read(tmp_path, compiles, caplog):
    # No folder can be made below a file, even by root.
    (tmp_path / "file").touch()
    unwritable = tmp_path / "file/kernels"
    assert compiles(unwritable, tmp_path / "image") and "set RISKBATCH_CACHE_DIR" in caplog.text
    with pytest.raises(OSError, match="kernels cannot be kept"):
        require_writable_cache()
    assert not (tmp_path / "image").exists() and compiles(tmp_path / "image")
    assert not compiles(unwritable, tmp_path / "image")


def test_processes_fill_a_cold_cache_at_once_and_processors_do_not_share_kernels(tmp_path, compiles):
    (tmp_path / "small.py").write_text(
        "import sys\nfrom riskbatch.kernels.jit import kernel\n"
        "def halved(number):\n    return number / 2\n"
        "print(flush=True)\nsys.stdin.read()\nprint(kernel(halved)(3.0))\n"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environment = os.environ | {"RISKBATCH_CACHE_DIR": str(tmp_path / "cache")}
    processes = [
        subprocess.Popen([sys.executable, tmp_path / "small.py"], env=environment | cpu, **pipes)
        for cpu in ({}, {}, {"NUMBA_CPU_NAME": "generic"})
    ]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        process.stdin.close()
    assert [(process.stdout.read(), process.wait()) for process in processes] == [("1.5\n", 0)] * 3
    assert [file.suffix for file in (tmp_path / "cache").iterdir()] == [".kernel"] * 2


def test_a_process_waits_for_the_one_that_compiles_and_takes_its_kernel(tmp_path, compiles):
    assert compiles(tmp_path)
    [file] = tmp_path.iterdir()
    aside, fresh = file.rename(tmp_path / "aside"), kernel(doubled)
    with file.with_suffix(".kernel.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        waiting = threading.Thread(target=fresh, args=(1.5,))
        waiting.start()
        waiting.join(0.5)
        assert waiting.is_alive()
        aside.rename(file)
    waiting.join()
    assert fresh.stats.cache_hits and not fresh.stats.cache_misses
    assert list(tmp_path.iterdir()) == [file]


def test_neither_a_stalled_compilation_nor_a_failed_one_holds_others_up(tmp_path, compiles, monkeypatch):
    assert compiles(tmp_path)
    [file] = tmp_path.iterdir()
    file.unlink()
    monkeypatch.setattr(kernel_files, "_PATIENCE_SECONDS", 0.1)
    with file.with_suffix(".kernel.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        assert compiles(tmp_path)
    with pytest.raises(numba.TypingError):
        kernel(doubled)(None)
    assert list(tmp_path.iterdir()) == [file]


def test_a_cached_kernel_is_loaded_without_what_only_compiling_needs(tmp_path):
    (tmp_path / "small.py").write_text(
        "import sys\nimport numpy as np\nfrom riskbatch.kernels.jit import kernel\n"
        "def blank(size):\n    return np.zeros(size)\n"
        "print(kernel(blank)(2), 'numba.np.linalg' in sys.modules)\n"
    )
    environment = os.environ | {"RISKBATCH_CACHE_DIR": str(tmp_path / "cache")}
    runs = [subprocess.check_output([sys.executable, tmp_path / "small.py"], env=environment) for _ in range(2)]
    assert runs == [b"[0. 0.] True\n", b"[0. 0.] False\n"]
