"""The duties of a tunnel's entry that the kernel's SRv6 encapsulation leaves undone.

It copies the traffic class of IPv6 packets only, so an nftables table copies the DSCP of IPv4. It sends
Packet Too Big to the outer source, which is this machine, so we relay it to the inner one (RFC 2473 8).
"""

import asyncio
import contextlib
import errno
import logging
import os
import shutil
import socket
import struct
import subprocess
from collections.abc import Callable
from ipaddress import IPv6Address, ip_address
from typing import NamedTuple

from pyroute2.netlink import (
    CTRL_ATTR_FAMILY_NAME,
    CTRL_CMD_GETFAMILY,
    GENL_ID_CTRL,
    NETLINK_ADD_MEMBERSHIP,
    NETLINK_GENERIC,
    NETLINK_NETFILTER,
    SOL_NETLINK,
    ctrlmsg,
)

from bgpsrte.dataplane.linux.desired import DesiredFib
from bgpsrte.dataplane.linux.netlink import KernelError, Netlink, attribute, attributes, decode, split
from bgpsrte.dataplane.linux.route import covering_prefixes, look_up
from bgpsrte.dataplane.linux.underlay import KernelUnderlay
from bgpsrte.engine.forwarding import MAIN_TABLE, Binding, Group
from bgpsrte.engine.reasons import Reason, ReasonCode
from bgpsrte.wire.family import IPAddress, afi_of
from bgpsrte.wire.text import printable

log = logging.getLogger(__name__)

# The match on the inner header is in a chain of its own: beside `l4proto 4`, nft 1.0.6 crashes on listing it.
_DSCP_TABLE = """
table ip6 {name}
flush table ip6 {name}
table ip6 {name} {{
    chain copy_dscp {{
        @th,8,6 0 return
        meta iif 0 exthdr rt missing return
        fib saddr type != local return
        {rules}
    }}
    chain postrouting {{
        type filter hook postrouting priority mangle - 10
        meta l4proto 4 ip6 dscp 0 jump copy_dscp
    }}
}}
"""
_NFT_SECONDS = 60
_NFTABLES_GROUP, _DELETE_TABLE = 7, 0x0A02
_GET_SEG6_FAMILY = bytes((CTRL_CMD_GETFAMILY, 1, 0, 0)) + attribute(CTRL_ATTR_FAMILY_NAME, b"SEG6\0")
_GET_TUNNEL_SOURCE = bytes((4, 1, 0, 0))
"""SEG6_CMD_GET_TUNSRC, version 1. The answer has the same header and one attribute."""

_PACKET_TOO_BIG, _ICMP6_FILTER = 2, 1
_IPV6_HEADER, _IPV6_LEAST_MTU, _IPV4_LEAST_MTU = 40, 1280, 68
_IPV4_ERRORS = 3, 4, 5, 11, 12
_MOST_ERRORS_A_SECOND = 100


def install_dscp_copy(table: str) -> Reason | None:
    """Returns why it failed, if it did."""
    rules = "\n".join(f"@th,8,6 {dscp} ip6 dscp set {dscp} return" for dscp in range(1, 64))
    return run_nft(_DSCP_TABLE.format(name=table, rules=rules))


def remove_dscp_copy(table: str) -> None:
    run_nft(f"delete table ip6 {table}")


def find_nft() -> str | None:
    return shutil.which("nft", path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin"]))


def run_nft(script: str) -> Reason | None:
    if (program := find_nft()) is None:
        return Reason(ReasonCode.UNSUPPORTED, "nft is not installed")
    try:
        done = subprocess.run(
            [program, "-f", "-"], input=script, capture_output=True, text=True, timeout=_NFT_SECONDS
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return Reason(ReasonCode.UNSUPPORTED, f"nft failed: {error}")
    said = printable(done.stderr.partition("\n")[0])
    return Reason(ReasonCode.KERNEL_REFUSED, f"nft failed: {said}") if done.returncode else None


def global_tunnel_source() -> IPv6Address | None:
    """What `ip sr tunsrc` has set. The kernel prefers it to the anchor's address."""
    with contextlib.closing(Netlink(NETLINK_GENERIC)) as netlink:
        answer = netlink.get(GENL_ID_CTRL, _GET_SEG6_FAMILY)
        if isinstance(answer, bytes):
            answer = netlink.get(decode(ctrlmsg, answer).get_attr("CTRL_ATTR_FAMILY_ID"), _GET_TUNNEL_SOURCE)
    packed = attributes(answer, len(_GET_TUNNEL_SOURCE))[1] if isinstance(answer, bytes) else b""
    return IPv6Address(packed) if any(packed) else None


def watch_table(table: str, on_deleted: Callable[[], None], stack: contextlib.ExitStack) -> None:
    """A firewall's reload usually begins with `flush ruleset`, which deletes our table too."""

    def receive() -> None:
        try:
            notifications = split(listener.recv(1 << 16, socket.MSG_DONTWAIT))
            deleted = any(it.kind == _DELETE_TABLE and table.encode() in it.body for it in notifications)
        except OSError as error:
            deleted = error.errno == errno.ENOBUFS
        if deleted:
            on_deleted()

    with contextlib.suppress(OSError):  # Without netfilter there is no table to lose.
        # Its buffer is large, because every element of the counters is announced here too.
        listener = stack.enter_context(contextlib.closing(Netlink(NETLINK_NETFILTER))).socket
        listener.setsockopt(SOL_NETLINK, NETLINK_ADD_MEMBERSHIP, _NFTABLES_GROUP)
        _read_on_loop(listener, receive, stack)


def _read_on_loop(listener: socket.socket, receive: Callable[[], None], stack: contextlib.ExitStack) -> None:
    loop = asyncio.get_running_loop()
    loop.add_reader(listener, receive)
    stack.callback(loop.remove_reader, listener)


class Oversize(NamedTuple):
    """What a Packet Too Big says of an encapsulated packet."""

    outer_source: IPv6Address
    last_sid: IPv6Address
    source: IPAddress
    destination: IPAddress
    mtu: int
    """The room for the inner packet."""
    packet: bytes
    """As much of the inner packet as was quoted."""

    def icmp_error(self) -> bytes:
        if self.source.version == 6:
            head = struct.pack("!BxxxI", _PACKET_TOO_BIG, max(self.mtu, _IPV6_LEAST_MTU))
            return head + self.packet[: _IPV6_LEAST_MTU - _IPV6_HEADER - len(head)]
        # Fragmentation Needed (RFC 1191 4), in 576 octets at most (RFC 1812 4.3.2.3).
        rest = struct.pack("!xxH", min(max(self.mtu, _IPV4_LEAST_MTU), 0xFFFF)) + self.packet[:548]
        words = int.from_bytes(b"\3\4" + rest + bytes(len(rest) % 2))
        return struct.pack("!BBH", 3, 4, -words % 0xFFFF) + rest


def parse_too_big(icmp: bytes) -> Oversize | None:
    """None unless it quotes an encapsulated packet that may be answered (RFC 1812 4.3.2.7, RFC 4443 2.4)."""
    outer = icmp[8:]
    if len(outer) < _IPV6_HEADER + 24:
        return None
    protocol, last_sid, overhead = outer[6], outer[24:40], _IPV6_HEADER
    if protocol == socket.IPPROTO_ROUTING:
        protocol, last_sid, overhead = outer[40], outer[48:64], _IPV6_HEADER + 8 + 8 * outer[41]
    inner = outer[overhead:]
    if protocol == socket.IPPROTO_IPIP and len(inner) > 60:
        addresses = inner[12:16], inner[16:20]
        is_error = inner[9] == socket.IPPROTO_ICMP and inner[4 * (inner[0] & 15)] in _IPV4_ERRORS
        exempt = is_error or bool(int.from_bytes(inner[6:8]) & 0x1FFF)
    elif protocol == socket.IPPROTO_IPV6 and len(inner) > _IPV6_HEADER:
        addresses = inner[8:24], inner[24:40]
        exempt = inner[6] == socket.IPPROTO_ICMPV6 and inner[_IPV6_HEADER] < 128
    else:
        return None
    source, destination = map(ip_address, addresses)
    if exempt or source.is_multicast or source.is_unspecified or source.is_loopback:
        return None
    mtu = int.from_bytes(icmp[4:8]) - overhead
    return Oversize(IPv6Address(outer[8:24]), IPv6Address(last_sid), source, destination, mtu, inner)


class IcmpRelay:
    """Tells the sender when its packet was too big for SRv6, here or at a router further on."""

    def __init__(self, desired: DesiredFib, underlay: KernelUnderlay, stack: contextlib.ExitStack) -> None:
        """PermissionError without CAP_NET_RAW."""
        self._desired, self._underlay = desired, underlay
        self._socket = stack.enter_context(
            socket.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_ICMPV6)
        )
        blocked = [0xFFFFFFFF ^ 1 << _PACKET_TOO_BIG] + 7 * [0xFFFFFFFF]
        self._socket.setsockopt(socket.IPPROTO_ICMPV6, _ICMP6_FILTER, struct.pack("8I", *blocked))
        self._socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
        self._netlink = stack.enter_context(contextlib.closing(Netlink()))
        self._second = self._answered = 0
        _read_on_loop(self._socket, self._receive, stack)

    def _receive(self) -> None:
        try:
            icmp, ancillary, _, _ = self._socket.recvmsg(2048, socket.CMSG_SPACE(20), socket.MSG_DONTWAIT)
            second = int(asyncio.get_running_loop().time())
            if second != self._second:
                self._second, self._answered = second, 0
            if self._answered < _MOST_ERRORS_A_SECOND and ancillary and (oversize := parse_too_big(icmp)):
                # A VRF's hosts cannot reach an address of the main table, so they cannot forge this.
                source = oversize.outer_source
                if ancillary[0][2][:16] == source.packed and self._underlay.tables.is_local(source):
                    self._answered += 1
                    self._answer(oversize)
        except OSError as error:
            log.debug("no ICMP error was sent for an oversize packet: %s", error)

    def _answer(self, oversize: Oversize) -> None:
        links = self._underlay.tables.links
        vrfs = {MAIN_TABLE: 0} | {link.vrf_table: index for index, link in links.items() if link.vrf_table}
        senders = [vrfs[table] for table in self._steering_tables(oversize) if table in vrfs]
        if len(senders) > 1:
            senders = [vrf for vrf in senders if self._is_attached(oversize.source, vrf)]
        # The error quotes the packet, so it must not go to another tenant.
        if len(senders) == 1:
            ipv4 = oversize.source.version == 4
            family = socket.AF_INET if ipv4 else socket.AF_INET6
            protocol = socket.IPPROTO_ICMP if ipv4 else socket.IPPROTO_ICMPV6
            with socket.socket(family, socket.SOCK_RAW | socket.SOCK_NONBLOCK, protocol) as sender:
                if vrf := senders[0]:
                    sender.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, os.fsencode(links[vrf].name))
                sender.sendto(oversize.icmp_error(), (str(oversize.source), 0))

    def _steering_tables(self, oversize: Oversize) -> set[int]:
        """The tables from which we send such a packet to this last SID."""

        def ends_there(wanted: Group | Binding) -> bool:
            return any(member.sids[-1:] == (oversize.last_sid,) for member in wanted.members)

        desired, prefixes = self._desired, list(covering_prefixes(oversize.destination))
        tables = set()
        for (table, afi), routes in desired.routes.items():
            if afi is afi_of(oversize.destination):
                group = next((routes[prefix] for prefix in prefixes if prefix in routes), None)
                if group is not None and ends_there(desired.groups[group]):
                    tables.add(desired.settings.home(table))
        if not tables and oversize.source.version == 6 and any(map(ends_there, desired.bindings.values())):
            return {MAIN_TABLE}
        return tables

    def _is_attached(self, source: IPAddress, vrf: int) -> bool:
        """Whether the VRF reaches this address by another's route, and so on the customers' side."""
        answer = look_up(self._netlink, afi_of(source), source.packed, vrf)
        return not isinstance(answer, KernelError) and answer[1].protocol != self._underlay.options.protocol
