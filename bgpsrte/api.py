"""The Python interface. docs/python.md names the attributes that stay compatible."""

import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network, IPv6Network, ip_address, ip_network
from pathlib import Path

from bgpsrte.capture.replay import read_events
from bgpsrte.engine.forwarding import PolicyKey
from bgpsrte.engine.reasons import ReasonCode as ReasonCode
from bgpsrte.engine.state import PeerState, PolicyExplanation, PolicyState, Route, RouteExplanation
from bgpsrte.engine.view import StateView
from bgpsrte.errors import Failure as Failure
from bgpsrte.model.config.load import EMPTY, load_config
from bgpsrte.model.rfc7951 import MOST_VPN_ROUTES, ROUTE_FAMILIES
from bgpsrte.offline import replay_capture
from bgpsrte.speaker.controller.announcements import parse_announcements
from bgpsrte.wire.decoder import UpdateDecoder
from bgpsrte.wire.encoder import encode_announcement, encode_end_of_rib, encode_withdrawal
from bgpsrte.wire.family import Family, IPAddress, IPNetwork, Safi, pack_prefix, unpack_prefix
from bgpsrte.wire.hexdump import parse_hex
from bgpsrte.wire.message import MessageType, frame
from bgpsrte.wire.sr_policy import PolicyNlri
from bgpsrte.wire.update import Advertisement, Negotiated, Nlri, Refusal, Withdrawal

_Nlri = IPNetwork | PolicyNlri | bytes


class Replay:
    """The state that a capture leads to. `replay` makes it."""

    def __init__(self, view: StateView, warnings: tuple[str, ...]) -> None:
        self._view = view
        self.warnings = warnings
        """What `bgpsrte replay` would warn of: damage to the file, guesses, and refused UPDATEs."""

    def peers(self) -> list[PeerState]:
        return self._view.peers()

    def policies(self) -> list[PolicyState]:
        """By colour, then by endpoint."""
        keys = sorted(self._view.policy_keys, key=lambda key: (key.color, key.endpoint.version, key.endpoint))
        return list(filter(None, map(self._view.policy, keys)))

    def policy(self, color: int, endpoint: str | IPAddress) -> PolicyState | None:
        return self._view.policy(PolicyKey(color, ip_address(endpoint)))

    def routes(self) -> Iterator[Route]:
        """Every path of every prefix. A prefix's best path comes before its others."""
        for family in ROUTE_FAMILIES:
            for rd in self._view.route_distinguishers(family):
                for prefix in sorted(self._view.prefixes(family, rd), key=lambda each: (each[1:], each[0])):
                    yield from self._view.routes(family, rd, prefix)

    def explain(self, destination: str | IPAddress | IPNetwork, vrf: str | None = None) -> RouteExplanation:
        """An address finds the longest prefix that covers it, and a prefix finds only itself."""
        network, exact = ip_network(destination, strict=False), "/" in str(destination)
        return self._view.explain_route(network, vrf, exact=exact, most_vpn_routes=MOST_VPN_ROUTES)

    def explain_policy(self, color: int, endpoint: str | IPAddress) -> PolicyExplanation:
        return self._view.explain_policy(PolicyKey(color, ip_address(endpoint)))


def replay(
    path: str | os.PathLike[str],
    config: str | os.PathLike[str] | None = None,
    *,
    router_id: str | IPv4Address | None = None,
    router: str | None = None,
    instance: str | None = None,
    until: int | None = None,
    lenient: bool = False,
) -> Replay:
    """Runs a capture through the headend. The arguments are the options of `bgpsrte replay`."""
    configuration, warnings = load_config(Path(config)) if config else EMPTY, list[str]()
    own = None if router_id is None else IPv4Address(router_id)
    events = read_events(
        Path(path), router_id=own, router=router, instance=instance, until=until, warn=warnings.append
    )
    view, _ = replay_capture(events, configuration, lenient=lenient, warn=warnings.append)
    return Replay(view, tuple(warnings))


@dataclass(frozen=True, kw_only=True)
class Message:
    """A BGP message. The fields after `body` are an UPDATE's, with the error handling of RFC 7606 applied."""

    type: MessageType
    body: bytes
    announced: tuple[tuple[_Nlri, Advertisement], ...] = ()
    withdrawn: tuple[tuple[_Nlri, Withdrawal], ...] = ()
    refusals: tuple[Refusal, ...] = ()
    end_of_rib: Family | None = None


def decode(
    data: bytes | str, *, add_path: bool = False, two_octet_as: bool = False, label_stacks: bool = False
) -> list[Message]:
    """Takes whole messages, or one UPDATE without its header, as bytes or in hex."""
    decoder, messages = UpdateDecoder(_session(add_path, two_octet_as, label_stacks)), []
    try:
        parts = parse_hex(data if isinstance(data, str) else data.hex())
    except ValueError as error:
        raise Failure(f"this is not BGP: {error}") from error
    for kind, body in parts:
        if kind is not MessageType.UPDATE:
            messages.append(Message(type=kind, body=body))
            continue
        update = decoder.decode(body)
        message = Message(
            type=kind,
            body=body,
            announced=tuple((_unpack(it.family, each), it) for it, nlri in update.announced for each in nlri),
            withdrawn=tuple((_unpack(it.family, each), it) for it, nlri in update.withdrawn for each in nlri),
            refusals=tuple(update.refusals),
            end_of_rib=update.end_of_rib,
        )
        messages.append(message)
    return messages


def encode(
    content: str | Mapping[str, object] | Message, *, add_path: bool = False, two_octet_as: bool = False
) -> bytes:
    """Whole messages for an iBGP session, one for each NLRI.

    Takes a decoded message, or an announcement file as text or as a mapping.
    """
    session = _session(add_path, two_octet_as, label_stacks=False)
    try:
        if not isinstance(content, Message):
            text = content if isinstance(content, str) else json.dumps(content, default=str)
            entries = parse_announcements(text, "the announcements").values()
            if lacking := next((each for each in entries if each.next_hop is None), None):
                raise ValueError(f"{lacking} needs a next-hop")
            bodies = [each.encode(session, 0, each.next_hop) for each in entries if each.next_hop]
        elif content.type is not MessageType.UPDATE:
            return frame(content.type, content.body)
        else:
            bodies = [encode_withdrawal(it, [_pack(nlri)], session) for nlri, it in content.withdrawn]
            bodies += [encode_announcement(it, [_pack(nlri)], session) for nlri, it in content.announced]
            bodies += [encode_end_of_rib(content.end_of_rib)] if content.end_of_rib else []
    except ValueError as error:
        raise Failure(f"cannot encode it: {error}") from error
    return b"".join(frame(MessageType.UPDATE, body) for body in bodies)


def _session(add_path: bool, two_octet_as: bool, label_stacks: bool) -> Negotiated:
    families = frozenset(Family if add_path else ())
    return Negotiated(add_path=families, four_octet_as=not two_octet_as, label_stacks=bool(label_stacks))


def _unpack(family: Family, nlri: Nlri) -> _Nlri:
    if isinstance(nlri, PolicyNlri) or family.safi is Safi.LINK_STATE:
        return nlri
    return unpack_prefix(family.afi, nlri)


def _pack(nlri: _Nlri) -> Nlri:
    return pack_prefix(nlri) if isinstance(nlri, IPv4Network | IPv6Network) else nlri
