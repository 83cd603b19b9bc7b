"""Speakers that share one namespace, each on an address of its own, so that all can use port 179."""

from contextlib import ExitStack

from tests.support.daemon import Daemon
from tests.support.gobgp import Gobgp

HEADEND, CONTROLLER, REFLECTOR, SECOND_REFLECTOR = "192.0.2.1", "192.0.2.100", "192.0.2.101", "192.0.2.102"
HEADEND_V6, REFLECTOR_V6 = "2001:db8:ffff::1", "2001:db8:ffff::101"


class Site(ExitStack):
    """What it starts stops with it."""

    def __init__(self, network):
        super().__init__()
        self.node = network.node("site")
        addresses = HEADEND, CONTROLLER, REFLECTOR, SECOND_REFLECTOR, HEADEND_V6, REFLECTOR_V6
        self.node.ip(*(f"address add {address} dev lo" for address in addresses))

    def gobgp(self, *peers, address=REFLECTOR, **options):
        return self.enter_context(Gobgp(address, list(peers), node=self.node, **options))

    def daemon(self, exabgp_conf, **options):
        """A dry run."""
        return self.enter_context(Daemon(exabgp_conf, "--dataplane", "none", node=self.node, **options))
