import pytest

from tests.dataplane.rig import Rig


@pytest.fixture
async def rig(network):
    """The test runs inside the headend's namespace, with the data plane started."""
    rig = Rig(network)
    with rig.head.entered():
        await rig.start()
        yield rig
        await rig.dataplane.stop(keep=True)
