"""Announcements that any kernel can forward, for the `router` fixture.

The policy's list is implicit null to an endpoint behind eth2, and the routes' next hop is behind eth1. So
the gateway tells a steered route from one that fell back.
"""

from tests.support.engine import policy, route

STEERED, FALLEN_BACK = ["10.0.2.2"], ["10.0.1.2"]
POLICY = policy([3], endpoint="192.0.2.5")
KEPT, STALE, NEW = "198.51.100.0/24", "198.51.101.0/24", "198.51.102.0/24"
_ANY_ENDPOINT = 2


def coloured(*prefixes):
    return route(*prefixes, colors=[(100, _ANY_ENDPOINT)])


def steered(*prefixes):
    return dict.fromkeys(prefixes, STEERED)


def load(router):
    """Connects the peer, and waits until KEPT and STALE are steered."""
    router.peer.connect().announce(POLICY, coloured(KEPT, STALE))
    router.peer.end_of_rib()
    router.comes_to(steered(KEPT, STALE))
