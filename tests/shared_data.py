"""Public data files that are kept outside the repository, in the folder that RISKBATCH_TEST_DATA names."""

import os
from pathlib import Path

import pytest


def shared_file(name):
    """The file's absolute path; skips the test where it is absent."""
    if not (folder := os.environ.get("RISKBATCH_TEST_DATA")):
        pytest.skip(f"set RISKBATCH_TEST_DATA to a folder that holds {name}")
    if not (file := Path(folder, name).absolute()).exists():
        pytest.skip(f"{name} is not in {folder}")
    return file
