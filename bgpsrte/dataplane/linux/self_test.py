"""Sends packets through the data plane, since a kernel may accept a route and still forward nothing on it.

A child process makes a network namespace with two veth pairs, and lets `LinuxDataplane` program it:

    customer ── edge [ the headend ] core ── neighbour

The namespace ends with the child, so no packet can leave it and nothing of it remains.
"""

import asyncio
import logging
import multiprocessing
import os
import socket
import time
from ipaddress import IPv4Address, IPv6Address, ip_network
from multiprocessing.connection import Connection

from dpkt import ethernet, ip, ip6, udp
from pyroute2 import IPRoute, NetlinkError

from bgpsrte.dataplane.linux.dataplane import LinuxDataplane
from bgpsrte.dataplane.linux.machine import PLANE_SUBJECTS, Finding, Severity, sysctl_path
from bgpsrte.dataplane.linux.namespace import enter_new_namespace
from bgpsrte.engine.forwarding import MAIN_TABLE, Changes, Group, Member, Routes
from bgpsrte.errors import Failure
from bgpsrte.wire.family import Afi, IPAddress, pack_prefix
from bgpsrte.wire.sr_policy import Plane

_SETTINGS = {
    "net.ipv4.ip_forward": "1",
    "net.ipv4.conf.all.rp_filter": "0",
    "net.ipv4.conf.default.rp_filter": "0",
    "net.ipv6.conf.all.forwarding": "1",
    "net.ipv6.conf.default.accept_dad": "0",
}
_EDGE_MAC, _NEIGHBOUR_MAC = bytes.fromhex("020000000001"), bytes.fromhex("020000000002")
_GATEWAY4, _GATEWAY6 = IPv4Address("192.0.2.2"), IPv6Address("2001:db8:1::2")
_SIDS, _LABELS = (IPv6Address("2001:db8:2::1"), IPv6Address("2001:db8:2::2")), (16001, 16002)
_MEMBERS = {
    Plane.SRV6: Member(1, _GATEWAY6, "core", sids=_SIDS),
    Plane.MPLS: Member(1, _GATEWAY4, "core", labels=_LABELS),
}
_SOURCES: dict[Afi, IPAddress] = {
    Afi.IPV4: IPv4Address("198.51.100.1"),
    Afi.IPV6: IPv6Address("2001:db8:3::1"),
}
_DESTINATIONS: dict[Afi, IPAddress] = {
    Afi.IPV4: IPv4Address("203.0.113.1"),
    Afi.IPV6: IPv6Address("2001:db8:4::1"),
}
_ALL_ETHERTYPES = 0x0003
_PATIENCE, _INTERVAL = 5.0, 0.1
"""In seconds. A new link may carry nothing for its first second, so each packet is sent again and again."""


def send_test_packets(plane: Plane) -> Finding:
    """Whether IPv4 and IPv6 packets leave with the segments that were programmed."""
    subject = f"{PLANE_SUBJECTS[plane]} test packets"
    receiver, sender = multiprocessing.Pipe(duplex=False)
    child = multiprocessing.get_context("fork").Process(target=_report, args=(subject, plane, sender))
    with receiver:
        with sender:
            child.start()
        try:
            finding: Finding = receiver.recv()
        except EOFError:
            finding = Finding(subject, "the process that sends them died")
    child.join()
    return finding


def _report(subject: str, plane: Plane, parent: Connection) -> None:
    logging.disable()  # The data plane's warnings would speak of the test's namespace.
    try:
        enter_new_namespace()
        _build_network()
    except Failure as error:
        parent.send(Finding(subject, f"none was sent: {error}", "sudo bgpsrte check", Severity.NOTE))
    except (OSError, NetlinkError) as error:
        problem = f"none was sent: the kernel refused the test's veth links or their settings ({error})"
        parent.send(Finding(subject, problem, severity=Severity.NOTE))
    else:
        parent.send(asyncio.run(_forward(subject, plane)))


def _build_network() -> None:
    for name, value in _SETTINGS.items():
        sysctl_path(name).write_text(value)
    with IPRoute() as kernel:
        kernel.link("add", ifname="edge", address=_EDGE_MAC.hex(":"), kind="veth", peer="customer")
        kernel.link("add", ifname="core", kind="veth", peer="neighbour")
        for index, _ in socket.if_nameindex():
            kernel.link("set", index=index, state="up")
        core = socket.if_nametoindex("core")
        for gateway, length in (_GATEWAY4, 24), (_GATEWAY6, 64):
            kernel.addr("add", index=core, address=str(gateway - 1), prefixlen=length)
            # No link has this address, so what arrives at `neighbour` is not forwarded a second time.
            kernel.neigh("add", ifindex=core, dst=str(gateway), lladdr=_NEIGHBOUR_MAC.hex(":"))
        kernel.route("add", dst=f"{_SIDS[0]}/128", gateway=str(_GATEWAY6))


async def _forward(subject: str, plane: Plane) -> Finding:
    changes = Changes()
    for afi, destination in _DESTINATIONS.items():
        changes.groups.append(Group(afi, afi, (_MEMBERS[plane],)))
        changes.routes.append(Routes(MAIN_TABLE, afi, afi, [pack_prefix(ip_network(destination))]))
    dataplane = LinuxDataplane()
    await dataplane.start(lambda: None, lambda faults: None)
    try:
        dataplane.apply(changes)
        await dataplane.flush()
        for afi in _DESTINATIONS:
            if cause := dataplane.underlay.lacks(plane) or dataplane.group_status(afi).cause:
                return Finding(subject, f"their route could not be programmed: {cause}")
        if lost := [f"IPv{it.version}" for afi, it in _DESTINATIONS.items() if not _is_forwarded(plane, afi)]:
            return Finding(
                subject,
                f"Linux {os.uname().release} accepts the routes, but forwards no {' or '.join(lost)} packet"
                " on them: boot another kernel",
            )
        return Finding(subject)
    finally:
        await dataplane.stop(keep=True)


def _is_forwarded(plane: Plane, afi: Afi) -> bool:
    mark = f"bgpsrte check {afi}".encode()
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as wire:
        wire.bind(("neighbour", _ALL_ETHERTYPES))
        wire.settimeout(_INTERVAL)
        deadline = time.monotonic() + _PATIENCE
        while time.monotonic() < deadline:
            wire.sendto(_customer_frame(afi, mark), ("customer", 0))
            try:
                while not (frame := wire.recv(2048)).endswith(mark):
                    pass
            except TimeoutError:
                continue
            return _carries_the_segments(plane, ethernet.Ethernet(frame))
    return False


def _customer_frame(afi: Afi, payload: bytes) -> bytes:
    datagram = udp.UDP(dport=9, ulen=8 + len(payload), data=payload)
    fields = {"src": _SOURCES[afi].packed, "dst": _DESTINATIONS[afi].packed, "data": datagram}
    if afi is Afi.IPV4:
        ethertype, packet = ethernet.ETH_TYPE_IP, ip.IP(p=ip.IP_PROTO_UDP, **fields)
    else:
        ethertype = ethernet.ETH_TYPE_IP6
        packet = ip6.IP6(nxt=ip.IP_PROTO_UDP, hlim=64, plen=len(datagram), **fields)
    return bytes(ethernet.Ethernet(dst=_EDGE_MAC, src=_NEIGHBOUR_MAC, type=ethertype, data=packet))


def _carries_the_segments(plane: Plane, frame: ethernet.Ethernet) -> bool:
    if plane is Plane.MPLS:
        return tuple(label.val for label in getattr(frame, "mpls_labels", ())) == _LABELS
    if frame.type != ethernet.ETH_TYPE_IP6 or frame.data.dst != _SIDS[0].packed:
        return False
    # RFC 8754 section 2: the header lists the last segment first.
    header = frame.data.extension_hdrs.get(ip.IP_PROTO_ROUTING)
    return header is not None and header.addresses == [sid.packed for sid in reversed(_SIDS)]
