"""How local worker processes come to be. This module imports nothing heavy, so that it can be used first."""

import contextlib
import gc
import os
import sys
import types
from collections.abc import Iterator, Mapping

WAIT_SECONDS = 20.0
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


def start_fork_server() -> bool:
    """Has one process import what workers need, while this one does the same; workers are then forked from it.

    A program has one fork server, so this is for the command line and not for a caller's process.
    """
    if sys.platform != "linux":
        return False
    from multiprocessing import forkserver

    # The server must find the modules that this process finds, and none from the working directory.
    with environment(ONE_THREAD | {"PYTHONSAFEPATH": "1", "PYTHONPATH": os.pathsep.join(sys.path)}):
        forkserver.set_forkserver_preload(["riskbatch.batch.cluster.preload"])
        try:
            forkserver.ensure_running()
        except OSError:
            # Its socket's path is too long in a deep temporary folder.
            return False
    return True


class _WithoutPandas:
    """Arrow looks for pandas once, and imports it if it is installed. Neither a command nor a worker has use for it."""

    def find_spec(self, name: str, *_: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name, name=name)


@contextlib.contextmanager
def lasting_imports() -> Iterator[None]:
    """For our own processes: what is loaded lives for good, so no time goes on searching it for garbage."""
    sys.meta_path.insert(0, without_pandas := _WithoutPandas())
    gc.disable()
    try:
        yield
    finally:
        sys.meta_path.remove(without_pandas)
        gc.freeze()
        gc.enable()


@contextlib.contextmanager
def environment(variables: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in variables}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextlib.contextmanager
def main_script_hidden() -> Iterator[None]:
    """Workers need nothing from the caller's script, and would run it again if it has no `__main__` guard."""
    main = sys.modules["__main__"]
    sys.modules["__main__"] = types.ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main
