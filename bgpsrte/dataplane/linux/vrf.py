"""What a VRF needs beside its BGP routes: an unreachable default, and a way out for SRv6.

Without a default, a lookup that fails in the VRF's table goes on to the main table.

The kernel looks up the first SID of a packet from a VRF in that VRF's table. A throw route for the SID hands
the lookup on to the next rule, past any default route. Where a rule would then reject the packet, as
`l3mdev unreachable` does, a rule of ours before it sends that SID to the main table.
"""

import contextlib
from collections import Counter
from collections.abc import Iterable, Mapping
from ipaddress import IPv6Address
from socket import AF_INET6

from pyroute2 import IPRoute, NetlinkError
from pyroute2.netlink.rtnl.fibmsg import FR_ACT_BLACKHOLE, FR_ACT_PROHIBIT, FR_ACT_UNREACHABLE, fibmsg

from bgpsrte.dataplane.linux.desired import FibEntry
from bgpsrte.dataplane.linux.link import Interface
from bgpsrte.dataplane.linux.netlink import with_iproute
from bgpsrte.dataplane.linux.route import FAMILIES, THROW, UNREACHABLE, KernelRoute, RouteKey, RouteTemplate
from bgpsrte.dataplane.linux.underlay import KernelUnderlay
from bgpsrte.engine.forwarding import MAIN_TABLE, Binding, Group, VrfTable
from bgpsrte.engine.reasons import Reason, ReasonCode
from bgpsrte.wire.family import Afi

UNREACHABLE_METRIC = 255 << 24 | 8192
"""The value that the kernel's VRF guide uses. FRR reads the top octet as the worst distance."""

_REJECTING = FR_ACT_BLACKHOLE, FR_ACT_UNREACHABLE, FR_ACT_PROHIBIT


def vrf_tables(vrfs: Iterable[VrfTable], links: Iterable[Interface]) -> tuple[set[int], dict[int, Reason]]:
    """The tables that get an unreachable default, and those that must get no route, each with the cause.

    If a VRF's device has another table than the configured one, the configured one may be another tenant's.
    """
    actual = {link.name: link.vrf_table for link in links if link.vrf_table is not None}
    defaults, mismatched = set(), {}
    for name, configured, unreachable_default in vrfs:
        table = actual.get(name, configured)
        if table != configured:
            text = f"VRF device {name} has table {table}, not the configured {configured}"
            mismatched[configured] = Reason(ReasonCode.VRF_TABLE_MISMATCH, text)
        if unreachable_default and table != MAIN_TABLE:
            defaults.add(table)
    return defaults, mismatched


def vrf_interfaces(vrfs: Iterable[VrfTable], links: Mapping[int, Interface]) -> dict[int, list[str]]:
    """By table, the VRF's device and then its members."""
    members: dict[str, list[str]] = {}
    for link in links.values():
        if master := links.get(link.master or 0):
            members.setdefault(master.name, []).append(link.name)
    return {vrf.table: [vrf.name, *sorted(members.get(vrf.name, ()))] for vrf in vrfs}


class VrfRoutes:
    """Its methods return the route requests to send."""

    def __init__(self, underlay: KernelUnderlay) -> None:
        self._underlay = underlay
        self.throws: Counter[RouteKey] = Counter()
        self.defaults: set[RouteKey] = set()
        self._throws_of: dict[FibEntry, set[RouteKey]] = {}
        self._sids_with_rules: set[bytes] = set()

    def owns(self, place: RouteKey, route: KernelRoute) -> bool:
        if route.kind == THROW:
            return route.metric == self._underlay.options.metric and place in self.throws
        return (route.kind, route.metric) == (UNREACHABLE, UNREACHABLE_METRIC) and place in self.defaults

    def set_defaults(self, tables: Iterable[int]) -> list[bytes]:
        old, self.defaults = (
            self.defaults,
            {RouteKey(table, afi, b"\0") for table in tables for afi in FAMILIES},
        )
        added = self._requests(True, UNREACHABLE, self.defaults - old)
        return added + self._requests(False, UNREACHABLE, old - self.defaults)

    def add_throws(self, work: Mapping[FibEntry, Group | Binding]) -> list[bytes]:
        """Before the groups change."""
        added = []
        for entry, wanted in work.items():
            if entry.vrf_tables and (
                first_sids := {member.sids[0].packed for member in wanted.members if member.sids}
            ):
                held = self._throws_of.setdefault(entry, set())
                new = self._needed(entry, first_sids) - held
                added += [place for place in new if place not in self.throws]
                held |= new
                self.throws.update(new)
        return self._requests(True, THROW, added)

    def prune_throws(self, entries: Iterable[FibEntry]) -> list[bytes]:
        """After the groups have changed or gone."""
        unused = []
        for entry in entries:
            if (held := self._throws_of.pop(entry, None)) is not None:
                needed = (
                    self._needed(entry, {it.segments[-16:] for it in entry.nexthops if it.segments}) & held
                )
                if needed:
                    self._throws_of[entry] = needed
                for place in held - needed:
                    self.throws[place] -= 1
                    if not self.throws[place]:
                        del self.throws[place]
                        unused.append(place)
        return self._requests(False, THROW, unused)

    def restore(self, places: set[RouteKey] | None) -> list[bytes]:
        """Adds again those of our routes that are at these places; all of them for None."""
        throws = self.throws.keys() if places is None else self.throws.keys() & places
        defaults = self.defaults if places is None else self.defaults & places
        return self._requests(True, THROW, throws) + self._requests(True, UNREACHABLE, defaults)

    def remove_all(self) -> list[bytes]:
        return self._requests(False, THROW, self.throws) + self._requests(False, UNREACHABLE, self.defaults)

    def update_rules(self, *, force: bool) -> None:
        """Without `force`, only if the SIDs that have throw routes are no longer the same."""
        sids = {place.prefix[1:] for place in self.throws}
        if force or sids != self._sids_with_rules:
            links = self._underlay.tables.links.copy().values()
            vrfs = {link.name for link in links if link.vrf_table is not None}
            set_rules(self._underlay.options.protocol, sids, vrfs)
            self._sids_with_rules = sids

    def _needed(self, entry: FibEntry, first_sids: set[bytes]) -> set[RouteKey]:
        """After our own End.X SID, the kernel looks up that SID's neighbour in the VRF's table too."""
        addresses = first_sids | {
            it for sid in first_sids if (it := self._underlay.tables.end_x_gateway(sid))
        }
        return {RouteKey(table, Afi.IPV6, b"\x80" + it) for table in entry.vrf_tables for it in addresses}

    def _requests(self, add: bool, kind: int, places: Iterable[RouteKey]) -> list[bytes]:
        options = self._underlay.options
        if kind == UNREACHABLE:
            options = options._replace(metric=UNREACHABLE_METRIC)
        return [
            request
            for table, afi, prefix in places
            for request in RouteTemplate(add, table, afi, options, kind).requests([prefix])
        ]


@with_iproute
def set_rules(ip: IPRoute, protocol: int, sids: Iterable[bytes], vrfs: set[str]) -> None:
    """Leaves one rule of ours for each SID if another's rule rejects what leaves a VRF, and else none."""
    with contextlib.suppress(NetlinkError):  # The kernel may lack IPv6 rules.
        rules = [rule for rule in ip.rule("dump", family=AF_INET6) if rule["family"] == AF_INET6]
        held = {
            (rule.get("priority", 0), IPv6Address(rule.get("dst")))
            for rule in rules
            if rule.get("protocol") == protocol and rule["dst_len"] == 128
        }
        rejecting = [rule.get("priority", 0) for rule in rules if _rejects_vrf(rule, vrfs)]
        wanted = {(max(min(rejecting) - 1, 0), IPv6Address(sid)) for sid in sids} if rejecting else set()
        for command, listed in ("add", wanted - held), ("del", held - wanted):
            for priority, sid in listed:
                ip.rule(
                    command,
                    family=AF_INET6,
                    priority=priority,
                    dst=str(sid),
                    table=MAIN_TABLE,
                    protocol=protocol,
                )


def _rejects_vrf(rule: fibmsg, vrfs: set[str]) -> bool:
    """A rule for certain addresses is a filter that the operator means, so it is left to work."""
    is_for_vrf = rule.get("l3mdev") or rule.get("iifname") in vrfs
    return bool(is_for_vrf and not rule["dst_len"] and not rule["src_len"] and rule["action"] in _REJECTING)
