"""Peers run in environments of their own under benchmarks/.work, which their first use installs."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

HERE = Path(__file__).resolve().parent
PROJECT = HERE.parents[1]
RELEASE = "63d0f59"
REQUIREMENTS = {
    "aggregate": ["aggregate==0.30.1"],
    "financepy": ["financepy==1.1.2"],
    "quantlib": ["QuantLib==1.44"],
    "release": [f"git+{PROJECT.as_uri()}@{RELEASE}", "--constraint", str(PROJECT / "constraints.txt")],
}


def ask(peer: str, request: dict[str, Any], checkout: Path | None = None) -> Any:
    """What `<peer>_peer.py` prints as JSON on its last line, given the request as JSON.

    With a `checkout`, the peer is imported from that folder by this interpreter, and nothing is installed.
    """
    variables = os.environ | {"PYTHONPATH": str(checkout.resolve()) if checkout else ""}
    command = [sys.executable if checkout else _installed(peer, variables), HERE / f"{peer}_peer.py"]
    text = json.dumps(request, default=np.ndarray.tolist)
    printed = subprocess.run(command, input=text, stdout=subprocess.PIPE, text=True, check=True, env=variables).stdout
    return json.loads(printed.splitlines()[-1])


def _installed(peer: str, variables: dict[str, str]) -> Path:
    """The interpreter of the peer's environment."""
    environment = HERE.parent / ".work" / peer
    if not (environment / "ready").exists():
        subprocess.run([sys.executable, "-m", "venv", environment], check=True)
        install = [environment / "bin" / "pip", "install", "--quiet", *REQUIREMENTS[peer]]
        subprocess.run(install, check=True, env=variables)
        (environment / "ready").touch()
    return environment / "bin" / "python"
