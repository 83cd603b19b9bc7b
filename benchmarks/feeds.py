"""What the peer sends: 100 next hops, 10 colours, and any number of routes."""

from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

from bgpsrte.wire.encoder import encode_announcement
from bgpsrte.wire.message import MessageType, frame
from bgpsrte.wire.update import Negotiated
from tests.support.engine import policy, route, withdrawal

NEXT_HOPS, COLORS = 100, 10
IMPLICIT_NULL = [3]


class Feed(NamedTuple):
    routes: int
    per_update: int = 10
    version: int = 4
    vpn: bool = False
    distinct: bool = False
    """Every UPDATE has a MED of its own."""
    next_hops: int = NEXT_HOPS
    colors: int = COLORS
    first: int = 0

    def prefix(self, number):
        if self.version == 4:
            return b"\x18" + (0x140000 + self.first + number).to_bytes(3)
        return b"\x40" + (0xFD20 << 48 | self.first + number).to_bytes(8)

    def next_hop(self, number):
        """On the link between the peer and the router."""
        return str((IPv4Address("10.0.1.100") if self.version == 4 else IPv6Address("fd00:1::100")) + number)

    def policy_keys(self):
        return [(1 + c, self.next_hop(n)) for c in range(self.colors) for n in range(self.next_hops)]

    def policies(self):
        return [
            policy(IMPLICIT_NULL, color=color, endpoint=endpoint) for color, endpoint in self.policy_keys()
        ]

    def announcements(self):
        service = {"rd": "65000:1", "targets": ["65000:1"], "label": 500} if self.vpn else {}
        example = "10.0.0.0/8" if self.version == 4 else "fd20::/16"
        shapes = [route(example, colors=[c], next_hop=hop, **service)[0] for c, hop in self.policy_keys()]
        for number, start in enumerate(range(0, self.routes, self.per_update)):
            shape = shapes[number % len(shapes)]
            if self.distinct:
                shape = shape._replace(attributes=shape.attributes._replace(med=number))
            yield shape, [self.prefix(n) for n in range(start, min(start + self.per_update, self.routes))]


def announcing(announcements):
    negotiated = Negotiated()
    return [frame(MessageType.UPDATE, encode_announcement(*each, negotiated)) for each in announcements]


def withdrawing(announcements):
    return [frame(MessageType.UPDATE, withdrawal(each)) for each in announcements]
