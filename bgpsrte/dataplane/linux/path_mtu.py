"""Holds steered packets to the path MTU that their segment lists signal.

A nexthop has no MTU, so it goes on the routes of the group. That serves SR-MPLS, and this machine's own
packets. But Linux puts a forwarded packet into SRv6 without looking at the route's MTU.

So an nftables rule copies each outer packet that seems too long to a route of that MTU on the anchor. There
the kernel answers with Packet Too Big, which `tunnel` relays. The rule must not drop the packet itself: it
cannot tell one long packet from many short ones that a network card has merged, whereas the kernel can.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Set
from ipaddress import IPv6Address

from bgpsrte.dataplane.linux import tunnel
from bgpsrte.dataplane.linux.desired import FibEntry
from bgpsrte.dataplane.linux.link import anchor_name
from bgpsrte.dataplane.linux.netlink import Netlink
from bgpsrte.dataplane.linux.nexthop import NexthopAction
from bgpsrte.dataplane.linux.route import ALREADY_SO, RouteKey, mtu_route
from bgpsrte.dataplane.linux.underlay import KernelUnderlay
from bgpsrte.engine.forwarding import MAIN_TABLE
from bgpsrte.engine.reasons import Reason
from bgpsrte.wire.family import Afi

_MOST_COMPARED = 12
"""SIDs of one SRH. nftables reads no further than 255 octets into a packet."""
_SRH_LENGTH_BIT, _SRH_LIST_BIT = 8 * 41, 8 * 48

_Outer = tuple[bytes, bytes]
"""The destination address of an outer packet, and the segment list of its SRH."""


def _gateway(mtu: int) -> IPv6Address:
    """It is link-local on the anchor, so its route takes no other packet."""
    return IPv6Address("fe80::73:0") + mtu


class Srv6MtuChecks:
    def __init__(self, netlink: Netlink, underlay: KernelUnderlay) -> None:
        self._netlink, self._underlay = netlink, underlay
        self._mtus: dict[_Outer, int] = {}
        self._chains = 0
        self.problem: Reason | None = None

    def lost(self, changed: Set[RouteKey]) -> bool:
        """Whether one of its routes is among these."""
        prefixes = {b"\x80" + _gateway(mtu).packed for mtu in set(self._mtus.values())} if changed else ()
        return any(RouteKey(MAIN_TABLE, Afi.IPV6, prefix) in changed for prefix in prefixes)

    def update(self, path_mtus: Mapping[FibEntry, int], *, force: bool) -> None:
        """Without `force`, only if the lists or their MTUs have changed."""
        mtus: dict[_Outer, int] = {}
        for entry, mtu in path_mtus.items():
            for outer in self._outer_headers(entry):
                mtus[outer] = min(mtu, mtus.get(outer, mtu))
        if mtus == self._mtus and not (force and mtus):
            return
        unused, self._mtus = {*self._mtus.values()} - {*mtus.values()}, mtus
        protocol, anchor = self._underlay.options.protocol, self._underlay.anchor
        requests = [
            mtu_route(mtu not in unused, _gateway(mtu), anchor, protocol, mtu)
            for mtu in {*mtus.values(), *unused}
        ]
        refusals = [it for it in self._netlink.write(requests).values() if it.code not in ALREADY_SO]
        problem = tunnel.run_nft("\n".join(self._commands(anchor_name(protocol))))
        self.problem = (refusals[0].reason if refusals else problem) if mtus else None

    def _outer_headers(self, entry: FibEntry) -> Iterator[_Outer]:
        for nexthop in entry.nexthops:
            if segments := nexthop.segments:
                first, listed = segments[-16:], segments
                if nexthop.action is NexthopAction.H_ENCAPS_RED:
                    listed = segments[:-16]
                if self._underlay.tables.end_x_gateway(first):
                    first = segments[-32:-16]  # This machine has acted on its own SID by then.
                yield first, listed

    def _commands(self, table: str) -> Iterator[str]:
        """A chain for each first SID, so that the packets of other policies cost one lookup."""
        by_destination: defaultdict[bytes, dict[bytes, int]] = defaultdict(dict)
        for (destination, listed), mtu in self._mtus.items():
            by_destination[destination][listed] = mtu
        self._chains = max(self._chains, len(by_destination))
        yield f"table ip6 {table}"
        yield f"add chain ip6 {table} path_mtu {{ type filter hook forward priority filter + 10; }}"
        yield f"flush chain ip6 {table} path_mtu"
        for number in range(self._chains):
            yield f"add chain ip6 {table} path_mtu_{number}\nflush chain ip6 {table} path_mtu_{number}"
        jumps = []
        for number, (destination, lists) in enumerate(by_destination.items()):
            jumps.append(f"{IPv6Address(destination)} : jump path_mtu_{number}")
            for listed, mtu in lists.items():
                tests = f"meta length > {mtu} {_srh_match(listed)} fib saddr type local"
                copy = f'dup to {_gateway(mtu)} device "{table}"'
                yield f"add rule ip6 {table} path_mtu_{number} {tests} {copy}"
        if jumps:
            yield f"add rule ip6 {table} path_mtu ip6 daddr vmap {{ {', '.join(jumps)} }}"
        else:
            yield f"delete chain ip6 {table} path_mtu"


def _srh_match(listed: bytes) -> str:
    if not listed:
        return "exthdr rt missing"
    offsets = range(0, len(listed), 16)[:_MOST_COMPARED]
    sids = (f"@nh,{_SRH_LIST_BIT + 8 * at},128 0x{listed[at : at + 16].hex()}" for at in offsets)
    return " ".join([f"@nh,{_SRH_LENGTH_BIT},8 {len(listed) // 8}", *sids])
