"""What holds for every test, and for the processes that it starts."""

import os


def pytest_configure():
    # Without credentials, botocore would ask the machine's cloud metadata service for some.
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    for name in [name for name in os.environ if name.startswith("AWS_CONTAINER_")]:
        del os.environ[name]
