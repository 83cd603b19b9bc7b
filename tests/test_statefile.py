import pytest

from bgpsrte.errors import Failure
from bgpsrte.statefile import StateFile


def test_what_was_saved_loads(tmp_path):
    StateFile(tmp_path / "f.json", 1).save({"a": 1})
    assert StateFile(tmp_path / "f.json", 1).load(dict) == {"a": 1}


@pytest.mark.parametrize("damage", [b"", b'{"version": 1, "cont', b"[]", b'{"version": 1, "content": 5}'])
def test_a_damaged_file_is_set_aside_whole_with_a_message(tmp_path, caplog, damage):
    for _ in range(2):
        (tmp_path / "f.json").write_bytes(damage)
        assert StateFile(tmp_path / "f.json", 1).load(dict) is None
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {
        "f.json.damaged-1": damage,
        "f.json.damaged-2": damage,
    }
    assert "is damaged" in caplog.text


def test_a_file_from_a_later_release_is_refused_and_kept(tmp_path):
    StateFile(tmp_path / "f.json", 2).save({})
    with pytest.raises(Failure, match="format version 2"):
        StateFile(tmp_path / "f.json", 1).load(dict)
    assert (tmp_path / "f.json").exists()
