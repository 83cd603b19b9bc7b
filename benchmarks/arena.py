"""Two fresh namespaces joined by a veth: a peer that only sends, and a router whose kernel is watched."""

import contextlib
import os
import re
import select
import socket
import threading
import time
from ipaddress import IPv4Address
from pathlib import Path
from statistics import median

from bgpsrte.dataplane.linux.netlink import KernelError, Netlink
from bgpsrte.dataplane.linux.route import OCTETS, look_up
from bgpsrte.wire.family import Afi, Family, unpack_prefix
from bgpsrte.wire.message import HEADER_LENGTH, MessageType, frame
from bgpsrte.wire.open import Open
from tests.support.netns import Network
from tests.support.octets import encode_open
from tests.support.waiting import wait_for

PEER, ROUTER, SECOND_PEER, CONTROLLER = "10.0.1.1", "10.0.1.2", "10.0.1.3", "10.0.1.4"
KEEPALIVE = frame(MessageType.KEEPALIVE, b"")
PATIENCE = 300


class Sender:
    """An iBGP session that sends prepared bytes as fast as TCP takes them."""

    def __init__(self, node, hold_time, address):
        self.alive = True
        self._turn = threading.Lock()
        hello = Open(65000, hold_time, IPv4Address(address), frozenset(Family))
        self._socket = wait_for(lambda: self._establish(node, address, encode_open(hello)), "the BGP session")
        threading.Thread(target=self._listen, args=(hold_time,), daemon=True).start()
        threading.Thread(target=self._keep_alive, args=(hold_time / 3,), daemon=True).start()

    @staticmethod
    def _establish(node, address, hello):
        connection = node.socket(socket.AF_INET)
        with contextlib.suppress(OSError, IndexError):
            connection.bind((address, 0))
            connection.connect((ROUTER, 179))
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection.sendall(frame(MessageType.OPEN, hello))
            for expected in (MessageType.OPEN, MessageType.KEEPALIVE):
                header = connection.recv(HEADER_LENGTH, socket.MSG_WAITALL)
                if header[18] != expected:
                    raise ConnectionError
                if rest := int.from_bytes(header[16:18]) - HEADER_LENGTH:
                    connection.recv(rest, socket.MSG_WAITALL)
                connection.sendall(KEEPALIVE)
            return connection
        connection.close()
        return None

    def _listen(self, hold_time):
        """The session counts as lost when the router closes it or is silent for the hold time."""
        with contextlib.suppress(OSError, ValueError):
            while select.select([self._socket], [], [], hold_time)[0] and self._socket.recv(1 << 16):
                pass
        self.alive = False

    def _keep_alive(self, interval):
        with contextlib.suppress(OSError):
            while self.alive:
                self.send(KEEPALIVE)
                time.sleep(interval)

    def send(self, octets):
        with self._turn:
            self._socket.sendall(octets)

    def close(self):
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        self._socket.close()


def _is_idle():
    """The kernel frees the last contestant's routes in the background, long after its namespace has gone."""

    def ticks():
        user, nice, system, idle, _, hard, soft = map(int, Path("/proc/stat").read_text().split()[1:8])
        return user + nice + system + hard + soft, idle

    before = ticks()
    time.sleep(0.5)
    busy, idle = (now - then for now, then in zip(ticks(), before, strict=True))
    return busy < idle / 10


class Arena(contextlib.ExitStack):
    def __init__(self, compat_mode=1):
        super().__init__()
        self.wait_until_idle()
        network = Network()
        self.callback(network.close)
        self.peer, self.router = network.node("peer"), network.node("router")
        network.link(self.peer, self.router, 1)
        self.peer.ip(*(f"address add {address}/24 dev eth1" for address in (SECOND_PEER, CONTROLLER)))
        self.router.sysctl(f"net.ipv4.nexthop_compat_mode={compat_mode}")
        with self.router.entered():
            self.netlink = self.enter_context(contextlib.closing(Netlink()))
        self._baseline = {version: self._count(version) for version in (4, 6)}

    @staticmethod
    def wait_until_idle():
        """BENCH_BUSY tries a benchmark on a machine that has other work, and so gives no figures to keep."""
        if not os.environ.get("BENCH_BUSY"):
            wait_for(_is_idle, "an idle machine", PATIENCE)

    def connect(self, hold_time=180, address=PEER):
        return self.enter_context(contextlib.closing(Sender(self.peer, hold_time, address)))

    def _count(self, version):
        with self.router.entered():
            if version == 6:
                return int(Path("/proc/thread-self/net/rt6_stats").read_text().split()[3], 16)
            with open("/proc/thread-self/net/fib_triestat", "rb", buffering=0) as statistics:
                return int(re.search(rb"Prefixes:\s+(\d+)", statistics.read(4096))[1])

    def held(self, version):
        return self._count(version) - self._baseline[version]

    def wait_for_route(self, prefix, afi=Afi.IPV4):
        address, deadline = prefix[1:].ljust(OCTETS[afi], b"\0"), time.monotonic() + PATIENCE
        while isinstance(found := look_up(self.netlink, afi, address, 0), KernelError) or (
            found[0].prefix[0] < prefix[0]
        ):
            assert time.monotonic() < deadline, f"no route to {unpack_prefix(afi, prefix)}"
            time.sleep(0.002)

    def wait_for_routes(self, feed):
        """Counting is slow, so it begins once a sample of 200 is there, each found by one lookup."""
        afi = Afi.IPV4 if feed.version == 4 else Afi.IPV6
        for number in [*range(0, feed.routes, max(1, feed.routes // 200)), feed.routes - 1]:
            self.wait_for_route(feed.prefix(number), afi)
        wait_for(lambda: self.held(feed.version) >= feed.routes, "every route", PATIENCE)


def megabytes(pids, field="VmHWM"):
    """The peak resident memory of these processes together, or with VmRSS the present."""
    statuses = (Path(f"/proc/{pid}/status").read_text() for pid in pids)
    return sum(int(re.search(rf"{field}:\s+(\d+)", status)[1]) for status in statuses) * 1024 / 1e6


def median_and_range(seconds):
    return f"{median(seconds):6.2f} s ({min(seconds):.2f} to {max(seconds):.2f})"
