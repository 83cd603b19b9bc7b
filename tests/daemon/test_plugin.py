import pytest

from tests.support.daemon import Daemon
from tests.support.waiting import eventually


@pytest.mark.live
async def test_a_configured_as_that_no_session_has_is_logged_as_an_error():
    protocol = "{type: bgp, name: default, bgp: {global: {as: 64999}}}"
    with Daemon(
        config=f"routing: {{control-plane-protocols: {{control-plane-protocol: {protocol}}}}}"
    ) as daemon:
        async with await daemon.connect():
            await eventually(lambda: "the AS is 64999, but the sessions have local-as 65000" in daemon.log)
