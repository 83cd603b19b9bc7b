"""Where a scenario of pcaps/scenarios/ runs: a namespace of its own, with tcpdump on its loopback."""

import subprocess

from tests.support.daemon import Daemon, neighbor
from tests.support.gobgp import Gobgp, client
from tests.support.recorded import config_of, summary
from tests.support.waiting import wait_for
from tests.support.yang import found

HEADEND, REFLECTOR, CONTROLLER = "192.0.2.1", "192.0.2.50", "192.0.2.100"


class Stage:
    """Its speakers are in AS 65000, and use their address as router ID. `cleanup` is an ExitStack."""

    def __init__(self, name, network, directory, cleanup):
        self.name, self.network, self.directory, self.cleanup = name, network, directory, cleanup
        self.node = network.node("stage")
        self.node.ip(*(f"address add {address}/32 dev lo" for address in (HEADEND, REFLECTOR, CONTROLLER)))
        self.capture = directory / "capture.pcap"
        self._headend = None
        log = self.spawn(
            "tcpdump", "-i", "lo", "-U", "--immediate-mode", "-Z", "root", "-w", self.capture, "tcp port 179"
        )
        wait_for(lambda: "listening" in log.read_text(), "tcpdump")

    def spawn(self, program, *arguments):
        """Runs a program here until the scenario ends. Returns the path of its log."""
        log = self.directory / f"{program.rpartition('/')[2]}.log"
        with log.open("a") as output:
            process = subprocess.Popen(self.node.command(program, *arguments), stdout=output, stderr=output)
        self.cleanup.callback(process.wait)
        self.cleanup.callback(process.terminate)
        return log

    def headend(self, peer, *, passive=True, peer_as=65000):
        """The speaker whose view the expected file describes. It is a dry run, as a replay is."""
        config = config_of(self.name)
        more = "passive;\n listen 179;" if passive else ""
        self._headend = self._speaker(HEADEND, peer, more, config and config.read_text(), peer_as)
        return self._headend

    def controller(self, peer):
        """Returns once its session is up."""
        controller = self._speaker(CONTROLLER, peer, "", None)
        wait_for(lambda: "established" in found(controller.state(), "session-state"), "the session")
        return controller

    def reflector(self):
        """gobgpd, with the headend and the controller as its clients."""
        return self.cleanup.enter_context(
            Gobgp(REFLECTOR, [client(HEADEND), client(CONTROLLER)], node=self.node)
        )

    def write(self, name, text):
        (self.directory / name).write_text(text)
        return self.directory / name

    def state(self):
        """The live headend's, in the form of an expected file."""
        return summary(self._headend.state())

    def _speaker(self, address, peer, more, config, peer_as=65000):
        conf = neighbor(peer, address, router_id=address, peer_as=peer_as, more=more)
        return self.cleanup.enter_context(Daemon(conf, "--dataplane", "none", node=self.node, config=config))
