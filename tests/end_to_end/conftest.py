import pytest

from tests.support.core import Core
from tests.support.netns import Network
from tests.support.router import Router


@pytest.fixture(scope="session")
def running_core():
    network = Network()
    try:
        with Core(network) as core:
            core.peer.synchronise()
            yield core
    finally:
        network.close()


@pytest.fixture
def core(running_core):
    """It starts with no route and no policy."""
    yield running_core
    running_core.withdraw(*running_core.peer.announcements)


@pytest.fixture
def router(network):
    """Starts a headend that reaches 192.0.2.4 by eth1 and 192.0.2.5 by eth2. Any kernel will do."""

    def build(*options, **more):
        built = Router(head, *options, **more)
        built.neighbour = neighbour
        return built

    head, neighbour = network.node("head"), network.node("neighbour")
    for link in 1, 2:
        network.link(head, neighbour, link)
    head.ip("route add 192.0.2.4 via 10.0.1.2", "route add 192.0.2.5 via 10.0.2.2")
    return build
