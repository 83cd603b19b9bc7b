"""Private network namespaces. The `network` fixture gives a `Network` and removes it afterwards."""

import contextlib
import ctypes
import json
import os
import secrets
import socket
import subprocess
from pathlib import Path

from tests.support.waiting import wait_for

_CLONE_NEWNET = 0x40000000
_libc = ctypes.CDLL(None, use_errno=True)


def _run(*command, stdin=None):
    done = subprocess.run(command, input=stdin, capture_output=True, text=True, check=False)
    assert done.returncode == 0, f"{' '.join(command)}: {done.stderr}{done.stdout}{stdin or ''}"
    return done.stdout


def _enter(file):
    if _libc.setns(file.fileno(), _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


class Node:
    """A namespace with `lo` up, forwarding on, and addresses usable at once."""

    def __init__(self, label):
        self.label = label
        self.name = f"bgpsrte-{secrets.token_hex(4)}-{label}"
        _run("ip", "netns", "add", self.name)
        self.sysctl("net.ipv4.ip_forward=1", "net.ipv6.conf.all.forwarding=1")
        self.sysctl("net.ipv4.conf.all.rp_filter=0", "net.ipv4.conf.default.rp_filter=0")
        self.sysctl("net.ipv6.conf.default.accept_dad=0")
        # Otherwise ARP takes its source from the waiting packet, even from under labels. Under two it reads
        # the IP ID, and for one in 256 asks from 127/8, gets no answer, and drops the packet.
        self.sysctl("net.ipv4.conf.all.arp_announce=2")
        self.ip("link set lo up")

    @contextlib.contextmanager
    def entered(self):
        """Moves this thread here. Sockets, threads and processes made meanwhile stay here."""
        with open("/proc/thread-self/ns/net") as home, open(f"/run/netns/{self.name}") as here:
            _enter(here)
            try:
                yield self
            finally:
                _enter(home)

    def command(self, *argv):
        """The argument list that runs a program here."""
        return ["ip", "netns", "exec", self.name, *map(str, argv)]

    def run(self, *argv):
        """Runs a program here, asserts that it succeeds, and returns its output."""
        with self.entered():
            return _run(*map(str, argv))

    def ip(self, *lines, family=None):
        """Runs `ip` commands in one process. Label routes need `family="mpls"`."""
        with self.entered():
            _run("ip", *(["-f", family] if family else []), "-batch", "-", stdin="\n".join(lines) + "\n")

    def show(self, words):
        """What `ip -d -j WORDS` prints, parsed."""
        return json.loads(self.run("ip", "-d", "-j", *words.split()) or "[]")

    def sysctl(self, *settings):
        with self.entered():
            for setting in settings:
                name, value = setting.split("=")
                Path("/proc/sys", name.replace(".", "/")).write_text(value)

    def socket(self, *arguments):
        with self.entered():
            return socket.socket(*arguments)


class Network:
    def __init__(self):
        self._nodes = []

    def node(self, label):
        self._nodes.append(Node(label))
        return self._nodes[-1]

    def link(self, left, right, number):
        """Joins two nodes by a veth that both call `ethN`, for N the number.

        The left end is 10.0.N.1/24 and fd00:N::1/64; the right end is 10.0.N.2 and fd00:N::2.
        """
        name = f"eth{number}"

        def configure(host):
            return (
                f"address add 10.0.{number}.{host}/24 dev {name}",
                f"address add fd00:{number}::{host}/64 dev {name} nodad",
                f"link set {name} up",
            )

        left.ip(f"link add {name} type veth peer name {name} netns {right.name}", *configure(1))
        right.ip(*configure(2))
        for node in left, right:
            # A burst must survive the wait for its neighbour's address.
            node.sysctl(*(f"net.ipv{version}.neigh.{name}.unres_qlen_bytes=16000000" for version in (4, 6)))
            # IPv6 starts on a link only when the kernel has noticed its carrier, up to a second later.
            wait_for(lambda node=node: node.show(f"link show {name}")[0]["operstate"] == "UP", name)
        return name

    def close(self):
        if self._nodes:
            _run("ip", "-batch", "-", stdin="".join(f"netns delete {node.name}\n" for node in self._nodes))
