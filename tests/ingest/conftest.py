import pandas as pd
import pytest

from streamdido import ReadOptions, read_windows


@pytest.fixture
def read(tmp_path):
    def read(content, name="table.csv", **options):
        if isinstance(content, pd.DataFrame):
            content = content.to_csv(index=False)
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_windows(tmp_path / name, options=ReadOptions(**options))

    return read
