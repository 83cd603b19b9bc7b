"""Leads flows to the flow tables: nftables marks a packet, and policy rules pick the tables by the mark.

A table of its own would hide every longer route of the main table or the VRF's. So each flow table holds one
prefix length, and the rule before it tries that home table for anything longer. All these rules have the last
priority before the home table's own rule, so the rules of others go first.

The outer SRv6 packet is routed with the mark of the inner one. It must not be steered again, so IPv6 tunnel
packets skip our rules.
"""

import itertools
import os
import struct
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from ipaddress import collapse_addresses
from typing import Any, NamedTuple

from pyroute2.netlink.rtnl import RTM_DELRULE, RTM_GETRULE, RTM_NEWRULE
from pyroute2.netlink.rtnl.fibmsg import FR_ACT_GOTO, FR_ACT_TO_TBL

from bgpsrte.dataplane.interface import FibTable
from bgpsrte.dataplane.linux.link import anchor_name
from bgpsrte.dataplane.linux.netlink import CREATE, U32, Netlink, attribute, attributes, message, number
from bgpsrte.dataplane.linux.route import FAMILIES
from bgpsrte.dataplane.linux.tunnel import run_nft
from bgpsrte.engine.forwarding import MAIN_TABLE, TUNNEL_PROTOCOLS, FlowConfig, FlowRule, FlowTable
from bgpsrte.engine.reasons import Reason, ReasonCode
from bgpsrte.wire.family import Afi, IPNetwork, afi_of

_BEFORE_MAIN, _BEFORE_VRFS = 32765, 999
_HEAD = struct.Struct("=BB5xB4x")
"""The fib_rule_hdr: family, length of the destination, and action."""
_INTERFACE, _GOTO, _PRIORITY, _MARK, _SUPPRESS, _TABLE, _MASK, _PROTOCOL, _IP_PROTOCOL = (
    3, 4, 6, 10, 14, 15, 16, 21, 22,
)  # fmt: skip
_UNSET = 2**32 - 1

# After destination NAT, so that a rule sees the address that is routed. A VRF shows each packet twice.
_TABLE_SCRIPT = """
table inet {name}
flush table inet {name}
table inet {name} {{
    chain classify {{
        type filter hook prerouting priority -90
        meta iifkind "vrf" accept
        meta mark set meta mark & {others:#x}
        meta nfproto ipv6 meta l4proto {{ {tunnels} }} accept
        exthdr rt exists accept
        {rules}
    }}
}}
"""


_Vrfs = Mapping[int, Sequence[str]]
"""By table, a VRF's device and then its members."""


class _Selector(NamedTuple):
    """What the policy rules for one mark and one home table have in common."""

    afi: Afi
    vrf: bytes
    """The incoming interface's name with its NUL. Empty for the main table."""
    mark: int
    mask: int


class _PolicyRule(NamedTuple):
    table: int
    """0 to go on with the home table's own rule."""
    suppress: int = _UNSET
    """A route of up to this length does not count."""
    ip_protocol: int = 0


class Classifier:
    """For the writer's thread."""

    def __init__(self, netlink: Netlink, protocol: int) -> None:
        self._netlink, self._protocol = netlink, protocol
        self._written: tuple[FlowConfig, _Vrfs, set[FibTable]] | None = None
        self.problem: Reason | None = None

    def write(self, config: FlowConfig, vrfs: _Vrfs, tables: Iterable[FibTable], *, force: bool) -> None:
        """Takes every table that has had a route. Without `force`, acts only if something has changed."""
        before = self._written
        wanted = (
            config,
            vrfs,
            {key for key in list(tables) if FlowTable.of(key[0])} if config.rules else set(),
        )
        if before and (not (config.rules or before[0].rules) or (wanted == before and not force)):
            return
        held, table = self._held(), anchor_name(self._protocol)
        if held and not config.rules:
            run_nft(f"delete table inet {table}")
        problem = self._replace(held, _policy_rules(*wanted))
        if config.rules and (force or self.problem or not before or before[0] != config):
            problem = run_nft(_script(table, config)) or problem
        self._written, self.problem = wanted, problem

    def _held(self) -> dict[_Selector, list[_PolicyRule]]:
        held = defaultdict(list)
        for afi, family in FAMILIES.items():
            for body in self._netlink.dump(RTM_GETRULE, _HEAD.pack(family, 0, 0)):
                found = attributes(body, _HEAD.size)
                priority, mark, mask, table, suppress = (
                    number(found.get(code)) for code in (_PRIORITY, _MARK, _MASK, _TABLE, _SUPPRESS)
                )
                is_ours = body[0] == family and number(found.get(_PROTOCOL)) == self._protocol
                if is_ours and mark and priority in (_BEFORE_MAIN, _BEFORE_VRFS):
                    rule = _PolicyRule(table, suppress, number(found.get(_IP_PROTOCOL)))
                    held[_Selector(afi, found.get(_INTERFACE, b""), mark, mask)].append(rule)
        return held

    def _replace(
        self, held: dict[_Selector, list[_PolicyRule]], wanted: dict[_Selector, list[_PolicyRule]]
    ) -> Reason | None:
        """Rules of one priority keep their order, so a selector's new ones go behind its old ones.

        The kernel deletes the first that fits. The old ones go from the last, so that no flow table is ever
        tried without the rule before it.
        """
        requests: list[bytes] = []
        for selector in {**wanted, **held}:
            old, new = held.get(selector, []), wanted.get(selector, [])
            if old != new:
                requests += (self._request(RTM_NEWRULE, selector, rule) for rule in new)
                requests += (self._request(RTM_DELRULE, selector, rule) for rule in reversed(old))
        refusal = next(iter(self._netlink.write(requests).values()), None)
        return refusal and Reason(
            ReasonCode.KERNEL_REFUSED, f"the kernel refused a policy rule: {refusal.reason}"
        )

    def _request(self, kind: int, selector: _Selector, rule: _PolicyRule) -> bytes:
        priority = _BEFORE_VRFS if selector.vrf else _BEFORE_MAIN
        numbers = {_PRIORITY: priority, _MARK: selector.mark, _MASK: selector.mask}
        numbers |= {_TABLE: rule.table, _SUPPRESS: rule.suppress} if rule.table else {_GOTO: priority + 1}
        values = {code: U32.pack(value) for code, value in numbers.items()}
        values |= {_PROTOCOL: bytes((self._protocol,)), _INTERFACE: selector.vrf}
        if rule.ip_protocol:
            values[_IP_PROTOCOL] = bytes((rule.ip_protocol,))
        body = _HEAD.pack(FAMILIES[selector.afi], 0, FR_ACT_TO_TBL if rule.table else FR_ACT_GOTO)
        body += b"".join(attribute(code, value) for code, value in values.items() if value)
        return message(kind, CREATE if kind == RTM_NEWRULE else 0, body)


def _policy_rules(
    config: FlowConfig, vrfs: _Vrfs, tables: Iterable[FibTable]
) -> dict[_Selector, list[_PolicyRule]]:
    interfaces = {table: [os.fsencode(name) + b"\0" for name in names] for table, names in vrfs.items()}
    interfaces[MAIN_TABLE] = [b""]
    overrides = {rule.mark: rule.overrides_longer for rule in config.rules if rule.mark}
    skips = [_PolicyRule(0, ip_protocol=each) for each in TUNNEL_PROTOCOLS]

    def selector(afi: Afi, interface: bytes, mark: int) -> _Selector:
        return _Selector(afi, interface, config.packet_mark(mark), config.mark_mask)

    # These are there even without a route, and so tell a later run that there is an nftables table.
    rules = {selector(Afi.IPV6, b"", mark): skips.copy() for mark in overrides}
    for key, afi in sorted(tables, reverse=True):
        table = FlowTable.of(key)
        if not table or table.mark not in overrides:
            continue
        # Some kernels, such as 6.1, route an IPv4 packet of a VRF as coming from the member interface.
        for name in interfaces.get(table.home, [])[: 1 if afi is Afi.IPV6 else None]:
            listed = rules.setdefault(
                selector(afi, name, table.mark), skips.copy() if afi is Afi.IPV6 else []
            )
            if not overrides[table.mark]:
                listed.append(_PolicyRule(table.home, table.length))
            listed.append(_PolicyRule(key))
    return rules


def _script(name: str, config: FlowConfig) -> str:
    return _TABLE_SCRIPT.format(
        name=name,
        others=_UNSET ^ config.mark_mask,
        tunnels=", ".join(map(str, TUNNEL_PROTOCOLS)),
        rules="\n".join(itertools.chain.from_iterable(_statements(rule, config) for rule in config.rules)),
    )


def _statements(rule: FlowRule, config: FlowConfig) -> Iterator[str]:
    """The schema admits no interface name that would need escaping."""
    match = rule.match
    for afi in match.families:
        header = "ip" if afi is Afi.IPV4 else "ip6"
        tests: dict[str, Iterable[object]] = {
            "iifname": (f'"{name}"' for name in match.interfaces),
            f"{header} saddr": _of_family(match.sources, afi),
            f"{header} daddr": _of_family(match.destinations, afi),
            f"{header} dscp": match.dscp,
            "meta l4proto": match.protocols,
            "th sport": match.source_ports,
            "th dport": match.destination_ports,
        }
        texts = {field: ", ".join(map(str, values)) for field, values in tests.items()}
        matches = " ".join(f"{field} {{ {text} }}" for field, text in texts.items() if text)
        mark = f"meta mark set meta mark | {config.packet_mark(rule.mark):#x}" if rule.mark else ""
        yield f'meta nfproto {afi.name.lower()} {matches} {mark} accept comment "rule {rule.sequence}"'


def _of_family(networks: Iterable[IPNetwork], afi: Afi) -> Iterable[object]:
    alike: list[Any] = [network for network in networks if afi_of(network) is afi]
    return collapse_addresses(alike)
