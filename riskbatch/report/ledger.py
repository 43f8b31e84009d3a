"""Which files in export/ riskbatch wrote, so that they and no others go with the results that they were made from."""

import json
import posixpath

from riskbatch.storage.files import change_mark, locate
from riskbatch.storage.saving import replacing

EXPORT = "export"
_LEDGER = ".written.json"


def record_export(url: str) -> None:
    """Notes that riskbatch wrote this file, with its size and change mark, so that a later edit is noticed."""
    folder, name = posixpath.split(url)
    written = _written(folder) | {name: _state(url)}
    with replacing(f"{folder}/{_LEDGER}") as stream:
        stream.write(json.dumps(written).encode())


def remove_exports(out: str, *, is_read: bool) -> list[str]:
    """Removes the exports of earlier results, and returns the names of those that stay.

    An export stays if someone has changed it, or if its folder `is_read` by the job.
    """
    folder = f"{out.rstrip('/')}/{EXPORT}"
    if not (written := _written(folder)):
        return []
    system, path = locate(folder)
    present = {posixpath.basename(entry) for entry in system.ls(path, detail=False)}
    exports = sorted(present & written.keys())
    staying = [name for name in exports if is_read or _state(f"{folder}/{name}") != written[name]]
    for name in set(exports) - set(staying):
        system.rm_file(f"{path}/{name}")
    if not staying:
        system.rm_file(f"{path}/{_LEDGER}")
    return staying


def _state(url: str) -> str:
    system, path = locate(url)
    entry = system.info(path)
    return f"{entry['size']} {change_mark(entry)}"


def _written(folder: str) -> dict[str, str]:
    system, path = locate(folder)
    try:
        return dict(json.loads(system.cat_file(f"{path}/{_LEDGER}")))
    except (FileNotFoundError, NotADirectoryError, ValueError, TypeError):
        return {}
