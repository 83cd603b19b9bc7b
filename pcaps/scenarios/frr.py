"""FRR, over eBGP, originates one coloured route and relays another. The policy is configured."""

from tests.support.frr_bgpd import FRR_AS, coloured_routes
from tests.support.recording import CONTROLLER, HEADEND, REFLECTOR


def record(stage):
    stage.cleanup.enter_context(
        coloured_routes(stage.node, frr=REFLECTOR, source=CONTROLLER, headend=HEADEND)
    )
    stage.headend(REFLECTOR, passive=False, peer_as=FRR_AS)
