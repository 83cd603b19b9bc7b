"""What an UPDATE says, once the error handling of RFC 7606 has been applied to it."""

from collections.abc import Sequence
from enum import Enum, IntEnum, StrEnum, auto
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

from bgpsrte.wire.family import Family, IPAddress, Prefix
from bgpsrte.wire.sr_policy import PolicyNlri, SidStructure, SrPolicyTlv

Nlri = Prefix | PolicyNlri
"""A prefix without labels or RD; an SR Policy key; or a whole BGP-LS NLRI, type and length included."""

ORIGIN_NAMES = ("igp", "egp", "incomplete")
DEFAULT_LOCAL_PREF = 100
NO_ADVERTISE = 0xFFFFFF02


class Negotiated(NamedTuple):
    """All that the reading of a session's UPDATEs depends on."""

    families: frozenset[Family] = frozenset(Family)
    add_path: frozenset[Family] = frozenset()
    four_octet_as: bool = True
    external: bool = False
    multiple_labels: frozenset[Family] = frozenset()
    """Both ends sent the multiple labels capability (RFC 8277 2.1)."""
    label_stacks: bool = False
    """The operator says that the peer sends label stacks without that capability, in withdrawals too."""
    monitored: bool = False
    """The UPDATEs report routes that a router holds, as BMP and table dumps do. It has checked them."""


class Color(NamedTuple):
    value: int
    color_only: int = 0
    """The CO bits as sent, 0 to 3."""


class AsPathSegmentType(IntEnum):
    SET = 1
    SEQUENCE = 2
    CONFED_SEQUENCE = 3
    CONFED_SET = 4


class AsPathSegment(NamedTuple):
    type: AsPathSegmentType
    numbers: tuple[int, ...]


class RouteTarget(NamedTuple):
    """Two- and four-octet AS forms with the same numbers are one target, as operators write them."""

    administrator: int | IPv4Address
    number: int

    def __str__(self) -> str:
        return f"{self.administrator}:{self.number}"


class ServiceSid(NamedTuple):
    """The first SID of the SRv6 L3 service TLV (RFC 9252 3.1), as sent."""

    sid: IPv6Address
    behavior: int
    structure: SidStructure | None = None
    transposition_length: int = 0
    transposition_offset: int = 0


class PathAttributes(NamedTuple):
    origin: int = 0
    as_path: tuple[AsPathSegment, ...] = ()
    """With AS4_PATH merged in (RFC 6793)."""
    med: int | None = None
    local_pref: int | None = None
    originator_id: IPv4Address | None = None
    cluster_list: tuple[IPv4Address, ...] = ()
    communities: tuple[int, ...] = ()
    colors: tuple[Color, ...] = ()
    route_targets: tuple[RouteTarget, ...] = ()
    route_origin: IPAddress | None = None
    """The first Route Origin community that holds an IP address."""
    sr_policy: SrPolicyTlv | None = None
    """Only on SAFI 73, where it is always present."""
    service: ServiceSid | None = None
    link_state: bytes | None = None
    """The BGP-LS attribute's value, undecoded."""


class IneligibleCause(Enum):
    NO_NEXT_HOP = auto()
    INVALID_SERVICE_SID = auto()


class Ineligible(NamedTuple):
    """Why a path is kept, but takes no part in best-path selection (RFC 9252 7)."""

    cause: IneligibleCause
    detail: str


class Advertisement(NamedTuple):
    """Everything about a route but its NLRI. The decoder returns one object for equal bytes."""

    family: Family
    attributes: PathAttributes
    next_hop: IPAddress
    path_id: int = 0
    rd: bytes | None = None
    labels: tuple[int, ...] = ()
    """As sent: with an SRv6 service they may hold transposed bits."""
    service_sid: IPv6Address | None = None
    """The service SID after transposition."""
    ineligible: Ineligible | None = None


class Withdrawal(NamedTuple):
    family: Family
    path_id: int = 0
    rd: bytes | None = None


class Action(IntEnum):
    """What an error demands, mildest first."""

    WARN = -1
    """The routes are used, but the bytes could also mean something else."""
    IGNORE = 0
    DISCARD_ATTRIBUTE = 1
    TREAT_AS_WITHDRAW = 2
    DISABLE_FAMILY = 3
    RESET_SESSION = 4

    def __str__(self) -> str:
        return self.name.lower().replace("_", "-")


class Cause(StrEnum):
    """The kinds that refusals are counted by."""

    MALFORMED_MESSAGE = "malformed-message"
    MALFORMED_NLRI = "malformed-nlri"
    AMBIGUOUS_LABELS = "ambiguous-labels"
    MALFORMED_NEXT_HOP = "malformed-next-hop"
    MALFORMED_ATTRIBUTE = "malformed-attribute"
    MISSING_ATTRIBUTE = "missing-attribute"
    UNEXPECTED_ATTRIBUTE = "unexpected-attribute"
    MALFORMED_TUNNEL = "malformed-tunnel-encapsulation"
    MALFORMED_LINK_STATE = "malformed-link-state"
    FAMILY_NOT_NEGOTIATED = "family-not-negotiated"
    NO_ROUTE_TARGET = "no-route-target"
    AS_LOOP = "as-loop"
    ORIGINATOR_LOOP = "originator-loop"
    LIMIT = "limit"


class Refusal(NamedTuple):
    action: Action
    cause: Cause
    detail: str
    family: Family | None = None
    nlri: str = ""
    """The NLRI concerned, as text and shortened, where they could be read."""
    subjects: tuple[Nlri, ...] = ()
    """All of them."""

    def __str__(self) -> str:
        subject = " ".join(str(part) for part in (self.family, self.nlri) if part) or "UPDATE"
        return f"{subject}: {self.detail}: {self.action}"


def treat_as_withdraw(cause: Cause, detail: str) -> Refusal:
    return Refusal(Action.TREAT_AS_WITHDRAW, cause, detail)


class Update(NamedTuple):
    """Withdrawals apply first. NLRI that are treated as withdrawn stand in `withdrawn`."""

    announced: Sequence[tuple[Advertisement, Sequence[Nlri]]] = ()
    withdrawn: Sequence[tuple[Withdrawal, Sequence[Nlri]]] = ()
    refusals: Sequence[Refusal] = ()
    end_of_rib: Family | None = None


def addressed(attributes: PathAttributes) -> list[IPv4Address]:
    """The router IDs that its route targets name."""
    return [address for address, _ in attributes.route_targets if isinstance(address, IPv4Address)]


def why_unaddressed(attributes: PathAttributes, lenient: bool = False) -> Refusal | None:
    """Why any headend treats it as withdrawn, if it does. A lenient one needs no route target."""
    if attributes.sr_policy is None or NO_ADVERTISE in attributes.communities or addressed(attributes):
        return None
    if attributes.route_targets:
        return treat_as_withdraw(
            Cause.MISSING_ATTRIBUTE, "neither an IPv4-format route target nor NO_ADVERTISE"
        )
    return (
        None
        if lenient
        else treat_as_withdraw(Cause.NO_ROUTE_TARGET, "neither a route target nor NO_ADVERTISE")
    )
