import pytest

from tests.speaker.harness import PEER, Speaker
from tests.support.bgp_peer import Listener


@pytest.fixture
def speaker(tmp_path):
    speaker = Speaker(tmp_path)
    yield speaker
    speaker.stop()
    assert "Traceback" not in speaker.stderr


@pytest.fixture
async def listener():
    async with await Listener.start(str(PEER)) as listener:
        yield listener
