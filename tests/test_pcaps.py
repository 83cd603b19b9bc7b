import pytest

from tests.support.recorded import PCAPS, expected, replayed_tree, summary

NAMES = sorted(path.stem for path in PCAPS.glob("*.pcap"))


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_a_recorded_session_leads_to_its_expected_state(name):
    assert summary(replayed_tree(name)) == expected(name)


def test_every_scenario_is_recorded_and_listed():
    assert sorted(path.stem for path in (PCAPS / "scenarios").glob("*.py")) == NAMES
    assert all(f"`{name}.pcap`" in (PCAPS / "README.md").read_text() for name in NAMES)
