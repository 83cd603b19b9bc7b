"""Every reason for a list, a path, a binding SID, a policy, a route or a session not being in use."""

from enum import Enum, auto
from typing import NamedTuple


class ReasonCode(Enum):
    # Segment lists (RFC 9256 5.1), and next hops
    EMPTY_LIST = auto()
    ZERO_WEIGHT = auto()
    MIXED_PLANES = auto()
    UNRESOLVED_SID = auto()
    UNREACHABLE = auto()
    TOO_DEEP = auto()
    UNSUPPORTED = auto()
    KERNEL_REFUSED = auto()
    UNPROVEN = auto()
    PROBES_LOST = auto()
    WAIT_TO_RESTORE = auto()
    # SR Policy advertisements (RFC 9830 4.2.2)
    OTHER_HEADEND = auto()
    ZERO_COLOR = auto()
    UNKNOWN_SUB_TLV = auto()
    # Candidate paths, and BGP paths
    NO_VALID_LIST = auto()
    NO_PATH = auto()
    NO_VALID_CONSTITUENT = auto()
    NOT_BEST = auto()
    # Binding SIDs (RFC 9256 6.2)
    BINDING_UNSPECIFIED = auto()
    BINDING_TAKEN = auto()
    BINDING_RESERVED = auto()
    BINDING_OUTSIDE_SRLB = auto()
    BINDING_EXHAUSTED = auto()
    BINDING_UNPROGRAMMABLE = auto()
    # Policies
    ADMIN_DOWN = auto()
    NO_CANDIDATE_PATH = auto()
    NO_VALID_CANDIDATE_PATH = auto()
    # Steering (RFC 9256 8)
    NO_POLICY = auto()
    POLICY_DOWN = auto()
    STEERING_DISABLED = auto()
    OTHER_PLANE = auto()
    # Routes
    INELIGIBLE = auto()
    WOULD_LOOP = auto()
    WOULD_DISPLACE = auto()
    OTHER_ROUTE_PREFERRED = auto()
    VRF_TABLE_MISMATCH = auto()
    # Flow rules
    OTHER_FLOW = auto()
    # Sessions, and what they can carry
    NOTIFICATION = auto()
    """One was sent or received, which rules out graceful restart (RFC 4724 4.2)."""
    CONNECTION_CLOSED = auto()
    NOT_NEGOTIATED = auto()
    OTHER_PEERS = auto()


class Reason(NamedTuple):
    """Programs test the code. The text is for people, and its wording may change."""

    code: ReasonCode
    text: str

    def __str__(self) -> str:
        return self.text
