"""Folders that give columns, Delta tables, and folders whose files must not be read as they stand."""

import errno
import json
import struct
import sys
import uuid
import zlib

import fsspec
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from fsspec.implementations.memory import MemoryFileSystem

import riskbatch
from riskbatch.models.obligors import obligors_schema
from riskbatch.reading.formats.cells import ColumnChoice
from riskbatch.reading.formats.decode import decode, split_file
from riskbatch.reading.headers import Matcher
from riskbatch.reading.source import Layout
from riskbatch.storage.files import find_files

deltalake = pytest.importorskip("deltalake")
OLD = pa.table({"obligor_id": ["x", "y"], "exposure": [100.0, 100.0], "sector": ["a/b c%", None]})
NEW = pa.table({"obligor_id": ["z"], "exposure": [10.0], "sector": ["007"]})


def rows_of(path, folder, version=None, **layout):
    """The rows with the columns that folders give, in order of id, and the text of the warnings."""
    rows, warnings = [], []
    for piece in (piece for file in find_files(path, folder, version) for piece in split_file(file)):
        cells = decode(piece, ColumnChoice(Matcher(obligors_schema(), Layout(**layout)), list))
        rows += [piece.file.hive_keys(layout.get("columns", {}).values()) | row for row in cells.table.to_pylist()]
        warnings += map(str, cells.warnings)
    return sorted(rows, key=lambda row: row["obligor_id"]), "\n".join(warnings)


def write(path, table=NEW):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(table, path)


def overwritten(folder, **options):
    deltalake.write_deltalake(folder, OLD, **options)
    deltalake.write_deltalake(folder, NEW, mode="overwrite", **options)


@pytest.fixture
def remote():
    """Copies a folder to a file system that deltalake could not open, and gives its URL."""
    system, root = fsspec.filesystem("memory"), f"/{uuid.uuid4().hex}"

    def upload(folder):
        for path in (path for path in folder.rglob("*") if path.is_file()):
            system.pipe(f"{root}/{path.relative_to(folder).as_posix()}", path.read_bytes())
        return f"memory://{root}"

    yield upload
    system.rm(root, recursive=True)


@pytest.mark.parametrize("path", ["correlation=0.9/t/a.parquet", "correlation=0.9/t", "correlation=0.9/t/*.parquet"])
@pytest.mark.parametrize("is_absolute", [False, True])
def test_a_folder_above_the_input_is_no_column(tmp_path, path, is_absolute):
    write(tmp_path / "correlation=0.9/t/a.parquet")
    path = f"{tmp_path}/{path}" if is_absolute else path
    rows, warnings = rows_of(path, tmp_path)
    assert rows == NEW.to_pylist() and "the folder 'correlation=0.9' is not read" in warnings
    assert rows_of(path, tmp_path, ignore=["correlation"]) == (rows, "")
    assert rows_of(path, tmp_path, columns={"correlation": "correlation"}) == ([rows[0] | {"correlation": "0.9"}], "")


@pytest.mark.parametrize(
    ("path", "warns"),
    [("t", False), ("t/*", False), ("*/r*/*.parquet", False), ("**/a.parquet", False), ("t/rating=A", True)],
)
def test_folders_within_the_input_are_columns(tmp_path, path, warns):
    write(tmp_path / "t/rating=A/a.parquet")
    rows, warnings = rows_of(path, tmp_path)
    assert rows[0]["rating"] == "A" and ("gives every row its rating" in warnings) == warns == bool(warnings)


@pytest.mark.parametrize("partitions", [None, ["sector"]])
def test_a_delta_table_gives_its_live_rows(tmp_path, remote, partitions):
    overwritten(tmp_path / "t", partition_by=partitions)
    deltalake.DeltaTable(tmp_path / "t").create_checkpoint()
    for path in ("t", ".", "t*", remote(tmp_path / "t")):
        assert rows_of(path, tmp_path) == (NEW.to_pylist(), "")
        assert rows_of(path, tmp_path, version=0) == (OLD.to_pylist(), "")


def test_delta_tables_that_cannot_be_read(tmp_path, monkeypatch):
    overwritten(tmp_path / "t")
    write(tmp_path / "plain/a.parquet")
    with pytest.raises(riskbatch.InputError, match="has no version 2; its log has 0 to 1"):
        find_files("t", tmp_path, 2)
    with pytest.raises(riskbatch.InputError, match="is no Delta table"):
        find_files("plain", tmp_path, 0)
    deltalake.DeltaTable(tmp_path / "t").vacuum(0, dry_run=False, enforce_retention_duration=False)
    with pytest.raises(riskbatch.InputError, match="if it was vacuumed"):
        find_files("t", tmp_path, 0)
    (tmp_path / f"t/_delta_log/{1:020}.json").write_text("{cut")
    with pytest.raises(riskbatch.InputError, match="cannot be read as a Delta table"):
        find_files("t", tmp_path)
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(riskbatch.InputError, match=r"install riskbatch\[delta\]"):
        find_files("t", tmp_path)


def commit(folder, version, *actions):
    (folder / "_delta_log").mkdir(exist_ok=True)
    (folder / f"_delta_log/{version:020}.json").write_text("\n".join(map(json.dumps, actions)))


def mapped_table(folder):
    """A table as Databricks writes one, with renamed and dropped columns. Returns its one file's entry."""
    write(folder / "a b.parquet", pa.table({"c0": list("xyz"), "c1": [1.0, 2.0, 4.0], "lgd": [0.5] * 3}))
    fields = [
        {"name": name, "type": kind, "nullable": True}
        | {"metadata": {"delta.columnMapping.id": at + 1, "delta.columnMapping.physicalName": f"c{at}"}}
        for at, (name, kind) in enumerate([("obligor_id", "string"), ("exposure", "double"), ("sector", "string")])
    ]
    features = ["columnMapping", "deletionVectors"]
    protocol = {"minReaderVersion": 3, "minWriterVersion": 7, "readerFeatures": features, "writerFeatures": features}
    metadata = {
        "id": str(uuid.UUID(int=1)),
        "format": {"provider": "parquet", "options": {}},
        "schemaString": json.dumps({"type": "struct", "fields": fields}),
        "partitionColumns": ["sector"],
        "configuration": {"delta.columnMapping.mode": "name", "delta.columnMapping.maxColumnId": "4"},
    }
    added = {"path": "a%20b.parquet", "partitionValues": {"c2": "s"}, "modificationTime": 0, "dataChange": True}
    added |= {"size": (folder / "a b.parquet").stat().st_size, "stats": '{"numRecords": 3}'}
    commit(folder, 0, {"protocol": protocol}, {"metaData": metadata}, {"add": added})
    return added


def delete_second_row(folder, added):
    """By a deletion vector, which leaves the file as it is: a roaring bitmap that holds only the number 1."""
    bitmap = struct.pack("<IQIIIHHIH", 1681511377, 1, 0, 12346, 1, 0, 0, 16, 1)
    stored = b"\x01" + struct.pack(">I", len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap))
    (folder / f"deletion_vector_{uuid.UUID(int=0)}.bin").write_bytes(stored)
    vector = {"storageType": "u", "pathOrInlineDv": "0" * 20, "offset": 1, "sizeInBytes": len(bitmap), "cardinality": 1}
    removed = {"path": added["path"], "deletionTimestamp": 1, "dataChange": True}
    commit(folder, 1, {"remove": removed}, {"add": added | {"deletionVector": vector}})


def test_deletion_vectors_and_renamed_columns(tmp_path, remote):
    delete_second_row(tmp_path / "my t", mapped_table(tmp_path / "my t"))
    live = [{"obligor_id": "x", "exposure": 1, "sector": "s"}, {"obligor_id": "z", "exposure": 4, "sector": "s"}]
    assert rows_of("my t", tmp_path)[0] == rows_of(remote(tmp_path / "my t"), tmp_path)[0] == live
    assert len(rows_of("my t", tmp_path, version=0)[0]) == 3


def test_a_deletion_that_leaves_the_file_as_it_is_shows_in_what_is_logged(tmp_path):
    delete_second_row(tmp_path, mapped_table(tmp_path))
    (before,), (after,) = find_files(".", tmp_path, 0), find_files(".", tmp_path)
    assert before.version == after.version and before.logged != after.logged


def test_a_shallow_clone_is_refused(tmp_path):
    added = mapped_table(tmp_path / "t")
    commit(tmp_path / "t", 1, {"add": added | {"path": (tmp_path / "other.parquet").as_uri()}})
    with pytest.raises(riskbatch.InputError, match="files outside its folder"):
        find_files("t", tmp_path)


@pytest.mark.parametrize(
    ("marker", "message"),
    [
        ("_delta_log/0.json", "lies in a Delta table"),
        ("metadata/00001-a.metadata.json", "an Iceberg table"),
        (".hoodie/hoodie.properties", "a Hudi table"),
        ("_temporary/0/part-1.parquet", "unfinished write"),
    ],
)
@pytest.mark.parametrize("path", ["t/k=1", "t/*/*.parquet", "t/**/*.parquet", "t/k=1/part-0.parquet", "link", "t"])
def test_raw_files_are_never_read_in_silence(tmp_path, marker, message, path):
    write(tmp_path / "t/k=1/part-0.parquet")
    write(tmp_path / "t" / marker)
    (tmp_path / "link").symlink_to(tmp_path / "t/k=1")
    with pytest.raises(riskbatch.InputError, match="Delta table" if path == "t" and "delta" in marker else message):
        find_files(path, tmp_path)


def test_folders_that_only_resemble_these(tmp_path):
    write(tmp_path / "t/metadata/a.parquet")
    (tmp_path / "t/_temporary").mkdir()
    (tmp_path / "t/_SUCCESS").touch()
    write(tmp_path / "_temporary/part-0.parquet")
    write(tmp_path / "tape.parquet")
    assert rows_of("t", tmp_path) == rows_of("tape.parquet", tmp_path) == (NEW.to_pylist(), "")


def test_an_outage_of_the_store_is_no_fault_of_the_input(tmp_path, remote, monkeypatch):
    def fail(*_, **__):
        raise OSError(errno.EBUSY, "Service Unavailable")

    write(tmp_path / "t/a.parquet")
    (file,) = find_files(url := remote(tmp_path / "t"), tmp_path)
    monkeypatch.setattr(MemoryFileSystem, "ls", fail)
    monkeypatch.setattr(MemoryFileSystem, "_open", fail)
    for read in (lambda: find_files(url, tmp_path), lambda: split_file(file)):
        with pytest.raises(OSError, match="Service Unavailable"):
            read()


def test_the_fingerprint_follows_the_live_rows(tmp_path):
    def run(**keys):
        obligors = {"path": str(tmp_path / "t"), "defaults": {"lgd": 1, "pd": 0.5}, **keys}
        job = {"inputs": {"obligors": obligors}, "dependence": {"copula": "independent"}}
        riskbatch.run(job, out=(out := tmp_path / uuid.uuid4().hex))
        record = json.loads((out / "manifest.json").read_text())["inputs"]["obligors"]
        return record["fingerprint"], record["totals"]["exposure"]

    added = mapped_table(tmp_path / "t")
    before = run()
    delete_second_row(tmp_path / "t", added)
    after = run()
    assert (before[1], after[1]) == (7, 5) and before[0] != after[0] and run(version=0) == before
