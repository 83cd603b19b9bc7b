"""The contestants, each started in the arena with nothing but its iBGP neighbours."""

import http.client
import re
import socket
import subprocess
import tempfile
from pathlib import Path

from benchmarks.arena import PATIENCE, PEER, ROUTER
from tests.support import debian
from tests.support.daemon import Daemon, neighbor
from tests.support.waiting import wait_for

COMPILED = Path(__file__).parent.parent / "build/compiled"
BUILDS = {"bgpsrte": (), "compiled": ("env", "PYTHONSAFEPATH=1", f"PYTHONPATH={COMPILED}")}
"""What goes before a command, to run it as plain Python or with the modules of `make compiled`."""

_BIRD = f"""
router id {ROUTER};
protocol device {{ }}
protocol kernel {{ ipv4 {{ import none; export all; }}; }}
protocol kernel {{ ipv6 {{ import none; export all; }}; }}
"""
_BIRD_PEER = f"""
protocol bgp {{
    local {ROUTER} as 65000; neighbor PEER as 65000; passive; direct;
    ipv4 {{ import all; export none; }};
    ipv6 {{ import all; export none; next hop address fd00:1::2; }};
}}
"""
_BGPD = f"""
router bgp 65000
 bgp router-id {ROUTER}
"""
_BGPD_PEER = """
 neighbor PEER remote-as 65000
 neighbor PEER passive
 address-family ipv6 unicast
  neighbor PEER activate
 exit-address-family
"""


def _with_peers(text, section, peers):
    return text + "".join(section.replace("PEER", peer) for peer in peers)


def _start(arena, *command):
    process = subprocess.Popen(
        arena.router.command(*command), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    arena.callback(process.wait)
    arena.callback(process.kill)
    return process.pid


def _directory(arena):
    directory = Path(arena.enter_context(tempfile.TemporaryDirectory()))
    directory.chmod(0o777)
    return directory


def start_bird(arena, peers=(PEER,), release=None):
    directory = _directory(arena)
    (directory / "bird.conf").write_text(_with_peers(_BIRD, _BIRD_PEER, peers))
    program = debian.command("/usr/sbin/bird", release)
    return [_start(arena, *program, "-f", "-c", directory / "bird.conf", "-s", directory / "control")]


def start_frr(arena, peers=(PEER,), release=None):
    directory, pids = _directory(arena), []
    bgpd = _with_peers(_BGPD, _BGPD_PEER, peers)
    # The netlink buffer is the one that Debian's /etc/frr/daemons gives zebra.
    for name, text, options in (("zebra", "", ["-s", "90000000"]), ("bgpd", bgpd, [])):
        (directory / f"{name}.conf").write_text(text)
        options += ["-f", directory / f"{name}.conf", "-i", directory / f"{name}.pid", "-P", "0"]
        options += ["-z", directory / "zserv", "--vty_socket", directory]
        pids.append(_start(arena, *debian.command(f"/usr/lib/frr/{name}", release), *options))
        wait_for((directory / f"{name}.vty").exists, name)
    return pids


class Bgpsrte:
    def __init__(self, arena, *options, config=None, peers=(PEER,), build="bgpsrte"):
        session = "".join(
            neighbor(peer, ROUTER, router_id=ROUTER, more="passive; listen 179;") for peer in peers
        )
        options = "--log-level", "error", "--keep-forwarding", *options
        self.daemon = Daemon(session, *options, node=arena.router, config=config, prefix=BUILDS[build])
        arena.enter_context(self.daemon)
        self.pids = [self.daemon.process.pid, self.daemon.plugin_pid]

    def metric(self, name):
        connection = http.client.HTTPConnection("localhost")
        connection.sock = socket.socket(socket.AF_UNIX)
        connection.sock.connect(str(self.daemon.socket))
        connection.request("GET", "/metrics")
        text = connection.getresponse().read().decode()
        connection.close()
        found = re.search(rf"^bgpsrte_{re.escape(name)} (\S+)$", text, re.MULTILINE)
        return float(found[1]) if found else 0

    def wait_for_policies(self, count):
        wait_for(lambda: self.metric('policies{state="up"}') == count, "the policies", PATIENCE)

    def wait_for_steered(self, count):
        wait_for(lambda: self.metric('routes{outcome="steered"}') == count, "the routes", PATIENCE)
