import pytest

from modewatch.connectors.recordings import read_recording
from modewatch.schemas.errors import InputError
from modewatch.schemas.settings.input import InputSettings


@pytest.fixture
def read(tmp_path):
    """Read text, bytes or rows of cells as the file site.csv, or a dict of them as a folder."""

    def as_bytes(content):
        if not isinstance(content, str | bytes):
            content = "".join(",".join(map(str, row)) + "\n" for row in content)
        return content.encode() if isinstance(content, str) else content

    def read(content, **settings):
        path = tmp_path / "site.csv"
        if isinstance(content, dict):
            path = tmp_path / "event"
            path.mkdir(exist_ok=True)
            for name, part in content.items():
                (path / name).write_bytes(as_bytes(part))
        else:
            path.write_bytes(as_bytes(content))
        return read_recording([path], InputSettings(**settings))

    return read


@pytest.fixture
def assert_read_or_named(read):
    """Damaged content may give a recording or a message that names the file, and nothing else."""

    def check(content):
        try:
            assert read(content).blocks
        except InputError as error:
            assert "site.csv" in str(error)

    return check
