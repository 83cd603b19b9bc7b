from pathlib import Path

import pytest

from bgpsrte.model.config.load import load_config


@pytest.fixture(scope="module")
def everything():
    return load_config(Path(__file__).with_name("everything.yaml"))


@pytest.fixture
def load(tmp_path):
    """The name has no extension: the content tells the format."""

    def load_text(content):
        path = tmp_path / "config"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_config(path)

    return load_text
