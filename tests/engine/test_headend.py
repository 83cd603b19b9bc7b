"""Properties of the whole engine, over random histories."""

import gc
from ipaddress import ip_address

import pytest
from hypothesis import given, settings, strategies as st

from bgpsrte.engine.candidate import CandidateKey, CandidatePath, Constituent, ProtocolOrigin
from bgpsrte.engine.dependencies import Dependencies
from bgpsrte.engine.events import GracefulRestart, Updates
from bgpsrte.engine.nexthop.table import NextHop
from bgpsrte.engine.policy.policy import Candidate, Policy
from bgpsrte.engine.refusals import LONGEST_WAIT
from bgpsrte.engine.rib.path import Path
from bgpsrte.engine.settings import BgpConfig, Config, LocalPolicy, SteeringConfig, Vrf
from bgpsrte.wire.encoder import encode_announcement
from bgpsrte.wire.family import Family
from bgpsrte.wire.sr_policy import SidStructure
from bgpsrte.wire.update import RouteTarget, ServiceSid
from tests.engine.policy.test_on_demand import config as on_demand_config
from tests.support.engine import PEER, ROUTER_ID, Lab, Underlay, key, policy, route, segments

PEERS = ["192.0.2.101", "192.0.2.102"]
ENDPOINTS = ["192.0.2.4", "192.0.2.5"]
PREFIXES = [["10.0.1.0/24", "10.0.2.0/24", "192.0.2.4/32", "192.0.2.5/32"], ["::/0", "2001:db8:2::1/128"]]
"""Some cover next hops and first SIDs, which makes for recursion and loops."""
TRANSPOSED = ServiceSid(ip_address("2001:db8:2::"), 20, SidStructure(20, 32, 16, 16, 0), 16, 48)
FAMILIES = frozenset(Family)
HOLD_TIME = 30
one_of = st.sampled_from


@st.composite
def policies(draw):
    color, endpoint = draw(one_of([1, 2])), draw(one_of([*ENDPOINTS, "0.0.0.0"]))
    sids = one_of([[16001], [16002, 77], [3], [], ["2001:db8:2::1"]])
    return policy(
        *(segments(*s, weight=w) for s, w in draw(st.lists(st.tuples(sids, one_of([1, 3])), max_size=2))),
        color=color,
        endpoint=endpoint,
        distinguisher=draw(one_of([1, 2])),
        preference=draw(one_of([100, 200])),
        # Its own for each policy: who gets a contested one does depend on the order.
        bsid=draw(one_of([None, 24000 + color * 10 + int(endpoint[-1])])),
        drop_upon_invalid=draw(st.booleans()),
        specified_only=draw(one_of([False, False, True])),
        bgp={"local_pref": draw(one_of([100, 200]))},
    )


@st.composite
def routes(draw):
    rd = draw(one_of([None, None, "65000:1", "65000:2"]))
    advertisement, nlri = route(
        *draw(st.lists(one_of(draw(one_of(PREFIXES))), min_size=1, max_size=3)),
        colors=draw(st.lists(st.tuples(one_of([1, 2, 3]), one_of([0, 1, 2])), max_size=2)),
        next_hop=draw(one_of(ENDPOINTS)),
        rd=rd,
        path_id=draw(one_of([1, 2])),
        label=draw(one_of([16, 32] if rd else [None, None, 400])),
        targets=draw(st.lists(one_of(["65000:1", "65000:2"]), max_size=2, unique=True)),
        local_pref=draw(one_of([100, 100, 200])),
        med=draw(one_of([None, None, 5])),
    )
    service = draw(one_of([None, None, TRANSPOSED])) if rd else None
    return advertisement._replace(attributes=advertisement.attributes._replace(service=service)), nlri


@st.composite
def configs(draw):
    composite = CandidatePath(
        CandidateKey(ProtocolOrigin.LOCAL, 0, 0, 0), constituents=(Constituent(1), Constituent(2, 3))
    )
    local = [LocalPolicy(key(3), (composite,)), LocalPolicy(key(1), enabled=False)]
    vrfs = [Vrf(f"v{n}", 10 + n, frozenset({RouteTarget(65000, n)})) for n in (1, 2)]
    triangle = on_demand_config(colors=draw(one_of([(), (1,), (1, 3)])), hold_time=HOLD_TIME)
    return triangle._replace(
        bgp=BgpConfig(tuple(draw(st.lists(one_of(vrfs), unique=True)))),
        policy=triangle.policy._replace(policies=tuple(draw(st.lists(one_of(local), unique=True)))),
        steering=SteeringConfig(steered_only=draw(st.booleans()), maximum_paths=draw(one_of([1, 2]))),
    )


announcements = st.one_of(policies(), routes())
steps = st.one_of(
    st.tuples(one_of(["announce", "announce", "withdraw"]), announcements, one_of(PEERS)),
    st.tuples(st.just("announce"), announcements, one_of(PEERS)),
    st.tuples(one_of(["flap", "restart", "end-of-rib", "refuse"]), st.none(), one_of(PEERS)),
    st.tuples(st.just("underlay"), one_of([*ENDPOINTS, "2001:db8:2::1", 16001, 16002]), one_of([0, 1, 2])),
    st.tuples(st.just("configure"), configs(), st.none()),
)
histories = st.lists(st.tuples(steps, st.booleans()), min_size=5, max_size=30)


def reachable():
    underlay = Underlay()
    for target in [*ENDPOINTS, "2001:db8:2::1", 16001, 16002]:
        set_ways(underlay, target, 1)
    return underlay


def set_ways(underlay, target, ways):
    gateways = ["198.51.100.2", "198.51.100.6"][:ways]
    if isinstance(target, int):
        underlay.add_label(target, *gateways)
    else:
        underlay.add_route(target, *gateways, labels=(16009,) * (ways - 1), metric=ways)


def connect(lab, peer):
    lab.up(peer, graceful_restart=GracefulRestart(120, FAMILIES, FAMILIES), add_path=FAMILIES)


def connected(config, underlay):
    lab = Lab(config, underlay)
    for peer in PEERS:
        connect(lab, peer)
    return lab


def live_through(history):
    """The lab after the history, and the announcements that then stand."""
    lab, facts, stale = connected(Config(), reachable()), {}, set()
    lab.batch = True
    for (action, subject, other), settle in history:
        if action == "underlay":
            set_ways(lab.underlay, subject, other)
            lab.headend.underlay_changed()
        elif action == "configure":
            lab.configure(subject)
        elif action == "refuse":
            lab.settle()
            lab.refuse(lab.dataplane.groups, lab.dataplane.bindings)
        elif action in ("flap", "restart", "end-of-rib"):
            if action == "end-of-rib":
                lab.end_of_rib(peer=other)
            else:
                lab.down(other, notified=action == "flap")
                connect(lab, other)
            theirs = {name for name in facts if name[0] == other}
            gone = theirs if action == "flap" else theirs & stale
            facts = {name: fact for name, fact in facts.items() if name not in gone}
            stale = (stale | theirs if action == "restart" else stale) - gone
        else:
            getattr(lab, action)(subject, peer=other)
            advertisement, nlri = subject
            for item in nlri:
                name = (other, advertisement.family, advertisement.rd, advertisement.path_id, item)
                stale.discard(name)
                facts.pop(name, None)
                if action == "announce":
                    facts[name] = (advertisement, [item])
        if settle:
            lab.settle()
    lab.refuse()
    lab.wait(2 * LONGEST_WAIT)
    lab.wait(HOLD_TIME)
    return lab, facts


def outcome(lab):
    fib, engine = lab.dataplane, lab.headend
    return {
        "routes": {
            (table, prefix): fib.groups[group]._replace(id=0)
            for table, routes in fib.routes.items()
            for prefix, group in routes.items()
        },
        "groups": len(fib.groups),
        "bindings": fib.bindings,
        "policies": {
            name: (p.up, p.down_reason, p.alerts, [(c.path, p.why_not(c)) for c in p.ranked()])
            for name, p in engine.policies.by_key.items()
        },
        "steered": {each.key: (each.step, each.routes) for each in engine.next_hops.by_id.values()},
        "held": {a: peer.held for a, peer in engine.rib.peers.items() if any(peer.held.values())},
    }


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(histories, st.randoms(use_true_random=False), st.booleans())
def test_any_history_equals_its_final_facts_given_afresh_in_any_order(history, random, batch):
    lab, facts = live_through(history)
    fresh = connected(lab.headend.config, lab.underlay)
    fresh.batch = batch
    for (peer, *_), announcement in random.sample(list(facts.items()), len(facts)):
        fresh.announce(announcement, peer=peer)
    fresh.settle()
    assert outcome(lab) == outcome(fresh)


@settings(derandomize=True, deadline=None, max_examples=15, database=None)
@given(histories)
def test_nothing_is_left_once_every_peer_has_gone(history):
    lab, _ = live_through(history)
    for peer in PEERS:
        lab.down(peer, notified=True)
    lab.configure(Config())
    assert not any([*lab.dataplane.routes.values(), lab.dataplane.groups, lab.dataplane.bindings])
    seen, frontier = set(), [lab.headend]
    while frontier:
        item = frontier.pop()
        if id(item) not in seen and not callable(item):
            seen.add(id(item))
            assert not isinstance(item, Path | Policy | Candidate | NextHop)
            if isinstance(item, Dependencies):  # Compiled, it has no `vars`.
                values = (getattr(item, name) for name in dir(item) if not name.startswith("__"))
                assert not any(v for v in values if not callable(v))
            frontier += gc.get_referents(item)


def test_the_router_id_is_the_sessions_unless_configured():
    lab = Lab()
    lab.up()
    assert str(lab.headend.router_id) == "192.0.2.1"
    lab.configure(Config(router_id=ip_address("10.1.1.1")))
    assert str(lab.headend.router_id) == "10.1.1.1"


@pytest.mark.parametrize(
    ("announcement", "can_wait"),
    [
        (route("10.0.0.0/24"), True),
        (route("10.0.0.0/24", originator_id=ROUTER_ID), False),
        (policy(segments(16004)), False),
        (policy(segments(16004), endpoint="2001:db8::4"), False),
    ],
)
def test_only_accepted_routes_can_wait_for_more_before_they_are_settled(announcement, can_wait):
    lab = Lab()
    body = encode_announcement(*announcement, lab.negotiated(PEER))
    lab.headend.handle(Updates(ip_address(PEER), [body]), 0)
    assert lab.headend.can_wait is can_wait
