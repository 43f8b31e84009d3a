"""What tells one riskbatch, one input and one job from another, so that nothing stale is ever reused."""

import hashlib
import json
import platform
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

_PACKAGES = ("riskbatch", "numpy", "scipy", "numba", "pyarrow", "distributed")
_DIGITS = 16


def digest(value: Any) -> str:
    """The SHA-256, in hex, of a value written as JSON; the order of keys does not count."""
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()


@cache
def build() -> str:
    """A digest of the package's source. Two installs from git may share a version number and little else."""
    package, hasher = Path(__file__).parents[1], hashlib.sha256()
    for file in sorted(package.rglob("*.py"), key=Path.as_posix):
        name, text = file.relative_to(package).as_posix(), file.read_bytes().replace(b"\r\n", b"\n")
        hasher.update(b"%b\0%b\0" % (name.encode(), text))
    return hasher.hexdigest()[:_DIGITS]


@cache
def versions() -> dict[str, str]:
    """By name, the versions of Python and of the packages that decide results, and `riskbatch_build`."""
    found = {package: version(package) for package in _PACKAGES}
    return found | {"python": platform.python_version(), "riskbatch_build": build()}


def job_digest(resolved: dict[str, Any]) -> str:
    """A digest of the resolved job and the versions: all but the inputs' contents that decides the results.

    Where they are written does not count.
    """
    return digest([resolved | {"output": resolved["output"] | {"path": None}}, versions()])
