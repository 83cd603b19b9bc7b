"""Coloured routes come from FRR, and we steer."""

from pathlib import Path

import pytest

from tests.support.daemon import neighbor
from tests.support.frr_bgpd import FRR_AS, coloured_routes
from tests.support.seen import comes_to, pushed
from tests.support.site import CONTROLLER, HEADEND, REFLECTOR
from tests.support.yang import found

pytestmark = pytest.mark.live

POLICY = Path(__file__).parents[2] / "examples/config-policy.yaml"


def test_routes_that_frr_originates_or_relays_are_steered(site):
    source = site.enter_context(coloured_routes(site.node, frr=REFLECTOR, source=CONTROLLER, headend=HEADEND))
    headend = site.daemon(neighbor(REFLECTOR, HEADEND, peer_as=FRR_AS), config=POLICY.read_text())
    comes_to(pushed, headend, {"198.51.100.0/24": [[16002, 16004]], "203.0.113.0/24": [[16002, 16004]]})
    assert not found(headend.state(), "refused")
    source.cli("global rib del 198.51.100.0/25")
    comes_to(pushed, headend, {"203.0.113.0/24": [[16002, 16004]]})
