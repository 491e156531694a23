import pytest

import bayesdemand as bd


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """`read(content, **options)` writes text or bytes to a file and reads it back."""
    folder = tmp_path_factory.mktemp("files")

    def write_and_read(content, name="data.csv", **options):
        path = folder / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return bd.read_table(path, **options)

    return write_and_read
