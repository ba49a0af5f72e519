import pytest

from cppjax.io.files import read_series
from cppjax.io.options import ReadOptions


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_series(str(tmp_path / "file"), ReadOptions(**options))

    return run
