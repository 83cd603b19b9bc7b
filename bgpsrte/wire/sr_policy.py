"""What an SR Policy advertisement says (RFC 9830, RFC 9831)."""

from enum import Enum, IntEnum, StrEnum
from ipaddress import IPv6Address
from typing import NamedTuple

from bgpsrte.wire.family import IPAddress

Sid = int | IPv6Address
"""An MPLS label or an SRv6 SID."""

IPV4_EXPLICIT_NULL = 0
IPV6_EXPLICIT_NULL = 2
IMPLICIT_NULL = 3
FIRST_UNRESERVED_LABEL = 16
LAST_LABEL = 2**20 - 1


class Plane(StrEnum):
    MPLS = "mpls"
    SRV6 = "srv6"


def plane_of(sid: Sid) -> Plane:
    return Plane.MPLS if isinstance(sid, int) else Plane.SRV6


class PolicyNlri(NamedTuple):
    distinguisher: int
    color: int
    endpoint: IPAddress

    def __str__(self) -> str:
        return f"[distinguisher {self.distinguisher}, color {self.color}, endpoint {self.endpoint}]"


class SegmentType(Enum):
    """The value is the sub-TLV code."""

    A = 1
    B = 13
    C = 3
    D = 4
    E = 5
    F = 6
    G = 7
    H = 8
    I = 14  # noqa: E741
    J = 15
    K = 16

    def __init__(self, code: int) -> None:
        self.plane = Plane.SRV6 if code >= 13 else Plane.MPLS


class SidStructure(NamedTuple):
    """SRv6 endpoint behaviour and bit lengths (RFC 9830 2.4.4.2.4)."""

    behavior: int
    block: int
    node: int
    function: int
    argument: int


class Segment(NamedTuple):
    """Any of types A to K. Fields that the type lacks, or that the sender left out, are None."""

    type: SegmentType
    sid: Sid | None = None
    verify: bool = False
    algorithm: int | None = None
    """Present only when the A flag is set on a type that honours it."""
    local_address: IPAddress | None = None
    """The node of C, D, E and I; the local node of G and J; the local interface of F, H and K."""
    remote_address: IPAddress | None = None
    local_interface: int | None = None
    remote_interface: int | None = None
    traffic_class: int = 0
    ttl: int = 255
    structure: SidStructure | None = None


class SegmentList(NamedTuple):
    segments: tuple[Segment, ...]
    weight: int | None = None
    """None when not signalled, which counts as 1."""


class BindingSid(NamedTuple):
    sid: Sid | None
    """None when the sub-TLV carries only flags (length 2, or a zero SRv6 SID)."""
    specified_only: bool = False
    drop_upon_invalid: bool = False
    structure: SidStructure | None = None


class Enlp(IntEnum):
    """Explicit null label policy (RFC 9830 2.4.5)."""

    IPV4 = 1
    IPV6 = 2
    BOTH = 3
    NEITHER = 4


class SrPolicyTlv(NamedTuple):
    """Tunnel type 15 of the tunnel encapsulation attribute. None means not signalled."""

    preference: int | None = None
    binding_sid: BindingSid | None = None
    """Sub-TLV 13."""
    srv6_binding_sids: tuple[BindingSid, ...] = ()
    """Sub-TLV 20."""
    enlp: Enlp | None = None
    priority: int | None = None
    segment_lists: tuple[SegmentList, ...] = ()
    candidate_path_name: bytes | None = None
    policy_name: bytes | None = None
    unknown: tuple[int, ...] = ()
    """Codes of sub-TLVs, inner ones too, that neither RFC 9830, 9831 nor 9012 defines."""
