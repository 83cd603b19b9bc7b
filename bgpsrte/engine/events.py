"""What BGP sessions tell the engine. ExaBGP and capture files both yield these."""

from collections.abc import Sequence
from enum import StrEnum
from ipaddress import IPv4Address
from typing import NamedTuple

from bgpsrte.engine.reasons import Reason, ReasonCode
from bgpsrte.wire.family import Afi, Family, IPAddress, IPNetwork, Safi
from bgpsrte.wire.message import decode_route_refresh
from bgpsrte.wire.open import Open, negotiate
from bgpsrte.wire.text import printable
from bgpsrte.wire.update import Negotiated


class GracefulRestart(NamedTuple):
    """The peer's capability (RFC 4724), on a session where we sent ours too."""

    restart_time: int
    families: frozenset[Family]
    forwarding_kept: frozenset[Family]


class Session(NamedTuple):
    peer: IPAddress
    peer_as: int
    peer_id: IPv4Address
    local_as: int
    local_id: IPv4Address
    """0.0.0.0 when a capture does not show it."""
    negotiated: Negotiated
    graceful_restart: GracefulRestart | None = None
    route_refresh: bool = False
    interface: str | None = None
    """The interface that the session runs over, where that is known."""
    local_address: IPAddress | None = None
    ipv6_next_hops: frozenset[Family] = frozenset(Family)
    """The IPv4 families for which the peer takes an IPv6 next hop (RFC 8950). In a capture, all."""

    def why_cannot_carry(self, family: Family, next_hop: IPAddress | None) -> Reason | None:
        """Of a route that we announce. Without a next hop it has our address."""
        if family not in self.negotiated.families:
            return Reason(ReasonCode.NOT_NEGOTIATED, f"{family} is not negotiated")
        needs_capability = family.afi is Afi.IPV4 and family.safi is not Safi.SR_POLICY
        if needs_capability and (next_hop or self.peer).version == 6 and family not in self.ipv6_next_hops:
            return Reason(ReasonCode.NOT_NEGOTIATED, f"IPv6 next hops for {family} are not negotiated")
        return None


def session_from_opens(peer: IPAddress, local: Open, remote: Open) -> Session:
    negotiated = negotiate(local, remote)
    restart = None
    if local.restart_time is not None and remote.restart_time is not None:
        families = remote.restart_families & negotiated.families
        restart = GracefulRestart(remote.restart_time, families, remote.forwarding_kept & families)
    return Session(
        peer,
        remote.asn,
        remote.router_id,
        local.asn,
        local.router_id,
        negotiated,
        restart,
        remote.route_refresh,
    )


class Neighbor(NamedTuple):
    peer: IPAddress
    peer_as: int | None
    local_as: int | None
    local_id: IPv4Address | None
    description: str = ""


class Neighbors(NamedTuple):
    """Every configured neighbour, at start and after a reload. Any other is forgotten."""

    neighbors: tuple[Neighbor, ...]
    ranges: tuple[IPNetwork, ...] = ()
    """Prefixes from which any peer may connect."""
    shut: frozenset[IPAddress] = frozenset()
    """The peers that the operator has shut."""


class FsmState(StrEnum):
    """The states of RFC 4271 8.2.2, named as in ietf-bgp."""

    IDLE = "idle"
    CONNECT = "connect"
    ACTIVE = "active"
    OPEN_SENT = "opensent"
    OPEN_CONFIRM = "openconfirm"
    ESTABLISHED = "established"


class StateChanged(NamedTuple):
    """The state of a peer that has no established session."""

    peer: IPAddress
    state: FsmState


class SessionErrorCause(StrEnum):
    CONNECT_FAILED = "connect-failed"
    TIMED_OUT = "timed-out"
    TTL_TOO_LOW = "ttl-too-low"
    CONNECTION_CLOSED = "connection-closed"
    NOTIFICATION_SENT = "notification-sent"
    NOTIFICATION_RECEIVED = "notification-received"


class SessionFailed(NamedTuple):
    """A connection failed, at any stage. If its session was established, `SessionDown` comes first."""

    peer: IPAddress
    cause: SessionErrorCause
    detail: str
    was_established: bool = False
    age: float = 0
    """Seconds since it happened: a restarted plugin is told of earlier errors."""


class SessionUp(NamedTuple):
    session: Session


class SessionDown(NamedTuple):
    peer: IPAddress
    reason: Reason


def why_closed(text: str, *, notified: bool = False) -> Reason:
    """The text may be a peer's."""
    return Reason(ReasonCode.NOTIFICATION if notified else ReasonCode.CONNECTION_CLOSED, printable(text))


class Updates(NamedTuple):
    peer: IPAddress
    bodies: Sequence[bytes]
    """UPDATE messages in order, each without its 19-octet header."""


class RefreshMarker(NamedTuple):
    """Beginning or end of an enhanced route refresh (RFC 7313)."""

    peer: IPAddress
    family: Family
    begins: bool
    end_of_rib: bool = False
    """This end also stands for End-of-RIB, on a session that was relearned by the refresh."""


def refresh_marker(peer: IPAddress, body: bytes) -> RefreshMarker | None:
    """None for a ROUTE-REFRESH that is a request, or has a subtype that RFC 7313 5 says to ignore."""
    family, subtype = decode_route_refresh(body) or (None, 0)
    return RefreshMarker(peer, family, begins=subtype == 1) if family and subtype in (1, 2) else None


Event = Neighbors | StateChanged | SessionFailed | SessionUp | SessionDown | Updates | RefreshMarker
