import pytest

from cppjax.tables.files import read_series
from cppjax.tables.options import ReadOptions


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_series(str(tmp_path / "file"), ReadOptions(**options))

    return run
