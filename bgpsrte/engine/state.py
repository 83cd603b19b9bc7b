"""The engine's state as frozen values. `StateView` makes them; YANG, metrics and programs read them."""

from collections.abc import Mapping
from enum import StrEnum
from typing import NamedTuple

from bgpsrte.engine.candidate import BindingRequest, CandidatePath
from bgpsrte.engine.events import FsmState, Neighbor, Session as Session
from bgpsrte.engine.export import ExportedRoute as ExportedRoute
from bgpsrte.engine.forwarding import FlowRule, Member, PolicyKey
from bgpsrte.engine.headend import Notice as Notice
from bgpsrte.engine.intent import ComputedPath
from bgpsrte.engine.nexthop.resolution import Forward as Forward, SteeringStep as SteeringStep
from bgpsrte.engine.policy.notices import (
    ActivePathChange as ActivePathChange,
    BindingMismatch as BindingMismatch,
    BindingUnavailable as BindingUnavailable,
    LivenessChange as LivenessChange,
    LivenessState as LivenessState,
    OperStateChange as OperStateChange,
)
from bgpsrte.engine.probing import Measurement, ProbePath, Timing
from bgpsrte.engine.reasons import Reason
from bgpsrte.engine.rib.peer import LastError as LastError
from bgpsrte.engine.sids.state import (
    IndexOutOfRange as IndexOutOfRange,
    Origin as Origin,
    SidCollision as SidCollision,
    SidEntry as SidEntry,
    SrgbCollision as SrgbCollision,
)
from bgpsrte.engine.topology.database import Graph as Graph
from bgpsrte.wire.family import Afi, Family, IPAddress, IPNetwork, Prefix, unpack_prefix
from bgpsrte.wire.sr_policy import PolicyNlri, SegmentList, Sid
from bgpsrte.wire.update import Advertisement, Cause, Refusal


class BgpPath(NamedTuple):
    """What one peer says of one NLRI, and how that fared in best-path selection."""

    peer: IPAddress
    advertisement: Advertisement
    stale: bool
    not_best: Reason | None
    """None for the best path."""

    @property
    def best(self) -> bool:
        return self.not_best is None


class RouteAction(StrEnum):
    STEERED = "steered"
    DROPPED = "dropped"
    NEXT_HOP = "next-hop"
    LEFT_ALONE = "left-alone"
    """No policy takes it, and only steered routes are installed."""


class Placement(NamedTuple):
    """A route in one kernel table: the main one, or that of a VRF which imports it."""

    table: int
    vrf: str | None
    best: bool
    used: bool
    """The path is to carry traffic there, as the best or by multipath."""
    withheld: Reason | None = None
    """Why it is not installed even so."""


class Route(NamedTuple):
    """One BGP path of a unicast, labelled or VPN prefix."""

    nlri: Prefix
    """The prefix in its wire form."""
    path: BgpPath
    action: RouteAction | None
    step: SteeringStep | None
    """What steering decided, with the service left out of the stacks. None for a path that is not used."""
    placements: tuple[Placement, ...]

    @property
    def prefix(self) -> IPNetwork:
        return unpack_prefix(self.path.advertisement.family.afi, self.nlri)

    @property
    def policy(self) -> PolicyKey | None:
        """The policy that takes it, or drops it."""
        return self.step.policy if self.step else None


class ListLiveness(NamedTuple):
    """What the probes of a segment list show."""

    state: LivenessState
    since: float | None
    restore_at: float | None
    failures: int
    timing: Timing
    measurement: Measurement | None


class ListToProbe(NamedTuple):
    """A segment list, for ping and trace."""

    preference: int
    active: bool
    """Its path is the active one."""
    sids: tuple[Sid, ...]
    steps: tuple[tuple[Sid, ProbePath], ...]
    """Each segment that leaves this machine, with the list as far as that. Empty if there is no way out."""
    problem: Reason | None


class SegmentListState(NamedTuple):
    weight: int
    sids: tuple[Sid | None, ...]
    """Resolved where possible, else as given."""
    problem: Reason | None
    """None for a valid list."""
    members: tuple[Member, ...]
    """The ways out, with what each pushes."""
    given: SegmentList | None
    """As signalled or configured, for an explicit path."""
    color: int | None
    """For a composite path, the constituent that it comes from."""
    liveness: ListLiveness | None
    """None unless it is probed."""
    compressed_sids: tuple[Sid, ...] = ()
    """What is pushed, if we packed some SIDs into containers."""


class CandidatePathState(NamedTuple):
    path: CandidatePath
    """As its source defines it."""
    valid: bool
    best: bool
    """It won the selection."""
    active: bool
    """It won, and carries the policy's traffic."""
    not_selected: Reason | None
    binding_is_at_fault: bool
    """It is invalid only by specified-BSID-only."""
    lists: tuple[SegmentListState, ...]
    members: tuple[Member, ...]
    """Of the active path and of the backup, over all its valid lists."""
    backup: bool
    """It would take over from the active path, and its probes return."""
    binding: BindingRequest
    """Its own, or the configured policy's."""
    computed: ComputedPath | None
    peer: IPAddress | None
    stale: bool | None
    """These two are None unless it came by BGP."""


class PolicyState(NamedTuple):
    key: PolicyKey
    name: str | None
    enabled: bool
    priority: int
    down_reason: Reason | None
    """None while it is up."""
    dropping: bool
    transitions: int
    up_time: float | None
    down_time: float | None
    on_demand: bool
    steering_disabled: bool
    binding_sids: tuple[Sid, ...]
    binding_is_dynamic: bool
    alerts: tuple[tuple[Sid | None, Reason], ...]
    """The binding SIDs that it asks for and cannot have."""
    routes: int
    """How many routes it takes."""
    candidate_paths: tuple[CandidatePathState, ...]
    """Most preferred first."""
    selected: CandidatePathState | None
    """The best valid path; while it drops, the invalid one that asks for that."""

    @property
    def up(self) -> bool:
        return self.down_reason is None


class AdvertisementState(NamedTuple):
    """An SR Policy NLRI as received, usable here or not."""

    nlri: PolicyNlri
    candidate_path: CandidatePath
    """What the best BGP path says."""
    unusable: Reason | None
    registered: bool
    """It is a candidate path of a policy."""
    paths: tuple[BgpPath, ...]


class FamilyState(NamedTuple):
    paths: int
    """Stale ones included."""
    add_path: bool
    end_of_rib: bool
    disabled: bool
    stale_until: float | None


class PeerState(NamedTuple):
    address: IPAddress
    state: FsmState
    neighbor: Neighbor | None
    """As configured. None in a capture, and for a peer of a range."""
    session: Session | None
    """The current session, or the last."""
    since: float | None
    down_reason: Reason | None
    last_error: LastError | None
    updates: int
    families: Mapping[Family, FamilyState]
    """Those negotiated, and those with stale paths."""
    refused: Mapping[Cause, int]
    latest_refusals: tuple[tuple[float, Refusal], ...]
    """With their times, oldest first."""
    enabled: bool = True
    """False while the operator has it shut."""

    @property
    def established(self) -> bool:
        return self.state is FsmState.ESTABLISHED


class PeerRefusal(NamedTuple):
    peer: IPAddress
    time: float
    refusal: Refusal


class ExplainedRoute(NamedTuple):
    """A prefix in one table."""

    paths: tuple[Route, ...]
    """The best comes first."""
    steps: tuple[SteeringStep, ...]
    """What the first path tried, in order. The last is taken, unless it has a problem too."""
    policy: PolicyState | None
    members: tuple[Member, ...]
    """Where its traffic leaves, with all that is pushed. Empty if it is dropped or not installed."""

    @property
    def prefix(self) -> IPNetwork:
        return self.paths[0].prefix

    def is_installed(self, table: int) -> bool:
        return any(it.table == table and it.used and not it.withheld for it in self.paths[0].placements)


class FlowAction(StrEnum):
    STEERED = "steered"
    DROPPED = "dropped"
    ORDINARY_ROUTE = "ordinary-route"


class FlowOutcome(NamedTuple):
    action: FlowAction
    reason: Reason | None
    """Why no policy carries the traffic."""
    policy: PolicyKey | None = None
    members: tuple[Member, ...] = ()
    group: int | None = None
    """Its id in the data plane."""


class ClassState(NamedTuple):
    """One forwarding class of the routes that share a next hop."""

    per_flow_policy: str
    next_hop: IPAddress
    afi: Afi
    routes: int
    number: int
    outcome: FlowOutcome


class FlowExplanation(NamedTuple):
    tried: tuple[tuple[FlowRule, Reason | None], ...]
    """Each rule, with the field that did not match."""
    outcome: FlowOutcome
    per_flow_policy: str | None = None
    place: tuple[int, Prefix] | None = None
    """The flow table, and the route in it that the flow looks for."""


class RouteExplanation(NamedTuple):
    route: ExplainedRoute | None
    """None where no BGP route matches."""
    covering_prefix: IPNetwork | None
    """Where the match is not installed, the next shorter prefix of ours that is."""
    overriding_prefix: IPNetwork | None
    """A longer route of the underlay that takes the destination instead."""
    vpn_routes: tuple[ExplainedRoute, ...]
    """Some matches among the VPN routes that the table in question does not import."""
    refusals: tuple[PeerRefusal, ...]
    """Those of the peers' latest refusals that name a matching prefix."""
    exported: ExportedRoute | None = None
    """The match among the routes that the VRF itself exports."""


class PolicyExplanation(NamedTuple):
    policy: PolicyState | None
    absent: Reason | None
    """Why there is no such policy."""
    advertisements: tuple[AdvertisementState, ...]
    refusals: tuple[PeerRefusal, ...]
