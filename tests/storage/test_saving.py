import os

import fsspec
import pyarrow as pa
import pytest

from riskbatch.storage.files import read_whole
from riskbatch.storage.saving import replacing, write_whole


@pytest.fixture(params=["", "file://", "memory://"])
def folder(request, tmp_path):
    url = f"{request.param}{tmp_path.as_posix()}/out"
    yield url
    system, path = fsspec.url_to_fs(url)
    system.rm(path, recursive=True)


def names(url):
    system, path = fsspec.url_to_fs(url)
    return [entry.rpartition("/")[2] for entry in system.ls(path, detail=False)]


def test_the_earlier_file_stays_until_the_block_ends(folder):
    write_whole(f"{folder}/a", b"earlier")
    with replacing(f"{folder}/a") as stream:
        stream.write(b"later")
        stream.flush()
        assert read_whole(f"{folder}/a") == b"earlier"
    assert (read_whole(f"{folder}/a"), names(folder)) == (b"later", ["a"])


def test_an_error_leaves_the_earlier_file_and_no_draft(folder):
    def write_half():
        with replacing(f"{folder}/a") as stream:
            stream.write(b"half")
            raise KeyboardInterrupt

    write_whole(f"{folder}/a", b"earlier")
    with pytest.raises(KeyboardInterrupt):
        write_half()
    assert (read_whole(f"{folder}/a"), names(folder)) == (b"earlier", ["a"])


def test_a_draft_waits_in_the_folder_that_is_given(tmp_path):
    with replacing(f"{tmp_path}/table/part", drafts=str(tmp_path)) as stream:
        stream.write(b"rows")
        assert not list((tmp_path / "table").iterdir())
    assert (tmp_path / "table/part").read_bytes() == b"rows"


@pytest.mark.parametrize("is_scratch", [False, True])
def test_all_but_scratch_files_are_synced(tmp_path, monkeypatch, is_scratch):
    synced, table = [], pa.table({"exposure": [1.5, 2.5]})
    monkeypatch.setattr(os, "fsync", synced.append)
    with replacing(f"{tmp_path}/a", is_scratch=is_scratch) as stream, pa.ipc.new_file(stream, table.schema) as writer:
        writer.write_table(table)
    assert pa.ipc.open_file((tmp_path / "a").read_bytes()).read_all() == table
    assert len(synced) == (0 if is_scratch else 1)
