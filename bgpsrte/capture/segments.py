"""Finds the TCP segment in a frame."""

from collections.abc import Callable
from typing import Any, NamedTuple

import dpkt

from bgpsrte.capture.frames import Frame

FIN, SYN, RST, ACK = 0x01, 0x02, 0x04, 0x10

Socket = tuple[bytes, int]
"""A packed address and a port."""


class Segment(NamedTuple):
    source: Socket
    destination: Socket
    sequence: int
    acknowledged: int
    flags: int
    data: bytes
    length: int
    """Of the data as it was sent, which a snap length may have shortened."""


def _raw(packet: bytes) -> Any:
    return dpkt.ip6.IP6(packet) if packet[0] >> 4 == 6 else dpkt.ip.IP(packet)


def _null(packet: bytes) -> Any:
    # The header's byte order and its number for IPv6 depend on the machine that captured.
    return _raw(packet[4:])


def _cooked(protocol_at: int, length: int) -> Callable[[bytes], Any]:
    """Recast as Ethernet, because VLAN tags may follow the header."""
    return lambda packet: dpkt.ethernet.Ethernet(
        bytes(12) + packet[protocol_at : protocol_at + 2] + packet[length:]
    )


LINK_TYPES: dict[int, Callable[[bytes], Any]] = {
    1: dpkt.ethernet.Ethernet,
    113: _cooked(14, 16),
    276: _cooked(0, 20),
    **dict.fromkeys((0, 108), _null),
    **dict.fromkeys((12, 14, 101, 228, 229), _raw),
}
_NETWORKS = (dpkt.ip.IP, dpkt.ip6.IP6)
# ICMP is absent on purpose: its errors quote segments.
_CARRIERS = (*_NETWORKS, dpkt.ethernet.Ethernet, dpkt.gre.GRE)


def find_segment(frame: Frame) -> Segment | None:
    try:
        network, layer = None, LINK_TYPES[frame.link_type](frame.data)
    except Exception:  # On malformed packets dpkt raises much besides its own errors.
        return None
    while isinstance(layer, _CARRIERS):
        network, layer = layer, layer.data
    if not isinstance(layer, dpkt.tcp.TCP) or not isinstance(network, _NETWORKS):
        return None
    if isinstance(network, dpkt.ip.IP):
        declared, headers = network.len, network.hl * 4
    else:
        declared, headers = network.plen, sum(header.length for header in network.all_extension_headers)
    data = bytes(layer.data)
    # Segmentation offload may leave the length at zero.
    length = declared - headers - layer.off * 4 if declared else len(data) + frame.cut
    source, destination = (network.src, layer.sport), (network.dst, layer.dport)
    return Segment(source, destination, layer.seq, layer.ack, layer.flags, data, max(length, len(data)))
