"""What an SR Policy advertisement says (RFC 9830, RFC 9831)."""

from collections.abc import Mapping
from enum import Enum, IntEnum, StrEnum
from ipaddress import IPv4Address, IPv6Address
from typing import Any, NamedTuple, cast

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


_MPLS, _SRV6 = Plane.MPLS, Plane.SRV6
"""Python 3.11 is slow to find a member in its enumeration."""


def plane_of(sid: Sid) -> Plane:
    return _MPLS if isinstance(sid, int) else _SRV6


class PolicyNlri(NamedTuple):
    distinguisher: int
    color: int
    endpoint: IPAddress

    def __str__(self) -> str:
        return f"[distinguisher {self.distinguisher}, color {self.color}, endpoint {self.endpoint}]"


class DescriptorField(NamedTuple):
    """One of the fields by which a segment names a node or a link."""

    attribute: str
    """Its name in `Segment`."""
    kind: type[int] | type[IPv4Address] | type[IPv6Address]
    key: str
    """Its name in an announcement file."""
    leaf: str
    """Its name in the IETF YANG modules."""
    optional: bool = False
    """It may be sent as zero (RFC 9831 2.5)."""

    @property
    def size(self) -> int:
        return 16 if self.kind is IPv6Address else 4


_NODE_4 = (DescriptorField("local_address", IPv4Address, "node", "ipv4-address"),)
_NODE_6 = (DescriptorField("local_address", IPv6Address, "node", "ipv6-address"),)
_INTERFACE_4 = (DescriptorField("local_interface", int, "local-interface", "interface-identifier"), *_NODE_4)
_ADDRESSES_4 = (
    DescriptorField("local_address", IPv4Address, "local", "local-ipv4-address"),
    DescriptorField("remote_address", IPv4Address, "remote", "remote-ipv4-address"),
)
_ADDRESSES_6 = (
    DescriptorField("local_address", IPv6Address, "local", "local-ipv6-address"),
    DescriptorField("remote_address", IPv6Address, "remote", "remote-ipv6-address"),
)
_INTERFACES_6 = (
    DescriptorField("local_interface", int, "local-interface", "local-interface-identifier"),
    _ADDRESSES_6[0],
    DescriptorField("remote_interface", int, "remote-interface", "remote-interface-identifier", True),
    _ADDRESSES_6[1]._replace(optional=True),
)


class SegmentType(Enum):
    """The table of segment types: sub-TLV code, data plane, descriptor, and whether it has an algorithm.

    A and B are from RFC 9830, C to K from RFC 9831, and L to O from draft-ietf-idr-sr-te-policy-attr.
    """

    A = 1, Plane.MPLS, (), False
    B = 13, Plane.SRV6, (), False
    C = 3, Plane.MPLS, _NODE_4, True
    D = 4, Plane.MPLS, _NODE_6, True
    E = 5, Plane.MPLS, _INTERFACE_4, False
    F = 6, Plane.MPLS, _ADDRESSES_4, False
    G = 7, Plane.MPLS, _INTERFACES_6, False
    H = 8, Plane.MPLS, _ADDRESSES_6, False
    I = 14, Plane.SRV6, _NODE_6, True  # noqa: E741
    J = 15, Plane.SRV6, _INTERFACES_6, True
    K = 16, Plane.SRV6, _ADDRESSES_6, True
    L = 20, Plane.MPLS, _INTERFACE_4, True
    M = 21, Plane.MPLS, _ADDRESSES_4, True
    N = 22, Plane.MPLS, _INTERFACES_6, True
    O = 23, Plane.MPLS, _ADDRESSES_6, True  # noqa: E741

    def __init__(
        self, code: int, plane: Plane, descriptor: tuple[DescriptorField, ...], has_algorithm: bool
    ) -> None:
        self.code = code
        self.plane = plane
        self.descriptor = descriptor
        self.has_algorithm = has_algorithm
        self.names_node = descriptor in (_NODE_4, _NODE_6)
        self.names_link_by_addresses = descriptor in (_ADDRESSES_4, _ADDRESSES_6)

    @property
    def in_ietf_model(self) -> "SegmentType":
        """The IETF YANG modules end at K. There a later type appears as the one with its descriptor."""
        return next(t for t in SegmentType if (t.plane, t.descriptor) == (self.plane, self.descriptor))


class SidStructure(NamedTuple):
    """SRv6 endpoint behaviour and bit lengths (RFC 9830 2.4.4.2.4)."""

    behavior: int
    block: int
    node: int
    function: int
    argument: int


class Segment(NamedTuple):
    """A segment of any type. Fields that the type lacks, or that the sender left out, are None."""

    type: SegmentType
    sid: Sid | None = None
    verify: bool = False
    algorithm: int | None = None
    """Present only when the A flag is set on a type that honours it."""
    local_address: IPAddress | None = None
    """A node, or the local end of a link that is named by its addresses."""
    remote_address: IPAddress | None = None
    local_interface: int | None = None
    remote_interface: int | None = None
    traffic_class: int = 0
    ttl: int = 255
    structure: SidStructure | None = None

    def with_descriptor(self, values: Mapping[DescriptorField, int | IPAddress | None]) -> "Segment":
        return self._replace(**{field.attribute: cast(Any, value) for field, value in values.items()})


class Detail(NamedTuple):
    """A sub-TLV that only informs, under the name that its row in `tunnel` gives it."""

    name: str
    value: "Sid | tuple[int, ...] | SegmentList"


class SegmentList(NamedTuple):
    segments: tuple[Segment, ...]
    weight: int | None = None
    """None when not signalled, which counts as 1."""
    details: tuple[Detail, ...] = ()
    unknown: tuple[int, ...] = ()
    """Codes of unknown sub-TLVs. Any of them may be a segment."""

    @property
    def path_mtu(self) -> int | None:
        return next((v for name, v in self.details if name == "path-mtu" and isinstance(v, int) and v), None)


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
    """Codes of unknown sub-TLVs, those in `segment_lists` too."""
    details: tuple[Detail, ...] = ()
