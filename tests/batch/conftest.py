"""A moto server on loopback."""

import contextlib
import os
import uuid

import pytest

SECRET = "dummy/secret+0123"


@contextlib.contextmanager
def store_at(port):
    """The S3 server at this port of loopback, which every client in this process and its children then uses."""
    s3fs = pytest.importorskip("s3fs")
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_")) or "proxy" in name.lower()]:
            patch.delenv(name)
        variables = {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
            "AWS_ALLOW_HTTP": "true",
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        }
        for name, value in variables.items():
            patch.setenv(name, value)
        s3fs.S3FileSystem.clear_instance_cache()
        yield s3fs.S3FileSystem(endpoint_url=variables["AWS_ENDPOINT_URL"], use_listings_cache=False)
        s3fs.S3FileSystem.clear_instance_cache()


@pytest.fixture(scope="module")
def store():
    server = pytest.importorskip("moto.server").ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    with store_at(server.get_host_and_port()[1]) as store:
        yield store
    server.stop()


@pytest.fixture
def bucket(store):
    store.mkdir(name := f"risk-{uuid.uuid4().hex}")
    return f"s3://{name}"
