"""Drives the engine with real UPDATE bytes, and reads the forwarding that it asks for."""

from ipaddress import IPv4Address, ip_address, ip_network

from bgpsrte.dataplane.dry_run import DryRun
from bgpsrte.engine.events import Session, SessionDown, SessionUp, Updates, why_closed
from bgpsrte.engine.forwarding import MAIN_TABLE, AssumedUnderlay, Faults, Hop, PolicyKey
from bgpsrte.engine.headend import Headend
from bgpsrte.engine.reasons import Reason, ReasonCode
from bgpsrte.engine.settings import Config
from bgpsrte.engine.view import StateView
from bgpsrte.wire.encoder import encode_announcement, encode_end_of_rib, encode_withdrawal
from bgpsrte.wire.family import Family, Safi, afi_of, pack_prefix
from bgpsrte.wire.rd import parse_rd, parse_route_target
from bgpsrte.wire.sr_policy import BindingSid, PolicyNlri, Segment, SegmentList, SegmentType, SrPolicyTlv
from bgpsrte.wire.update import (
    NO_ADVERTISE,
    Advertisement,
    AsPathSegment,
    AsPathSegmentType,
    Color,
    Negotiated,
    PathAttributes,
    ServiceSid,
    Withdrawal,
)

ROUTER_ID = IPv4Address("192.0.2.1")
LOCAL_AS = 65000
PEER = "192.0.2.100"
ENDPOINT = "192.0.2.4"
END_DT46 = 20


def sid(value):
    return ip_address(value) if isinstance(value, str) else value


def segment(value):
    if isinstance(value, Segment):
        return value
    return Segment(SegmentType.A if isinstance(value, int) else SegmentType.B, sid(value))


def segments(*values, weight=None):
    return SegmentList(tuple(map(segment, values)), weight)


def key(color=100, endpoint=ENDPOINT):
    return PolicyKey(color, ip_address(endpoint))


def attributes(*, as_path=(), targets=(), **others):
    path = (AsPathSegment(AsPathSegmentType.SEQUENCE, tuple(as_path)),) if as_path else ()
    others.setdefault("local_pref", 100)
    return PathAttributes(as_path=path, route_targets=tuple(map(parse_route_target, targets)), **others)


def policy(*lists, color=100, endpoint=ENDPOINT, distinguisher=1, bsid=None, bgp=None, path_id=0, **tlv):
    """An SR Policy announcement. A list is a SegmentList or a plain list of SIDs."""
    flags = {name: tlv.pop(name) for name in ("specified_only", "drop_upon_invalid") if name in tlv}
    if isinstance(bsid, str):
        tlv["srv6_binding_sids"] = (BindingSid(sid(bsid), **flags),)
    elif bsid is not None or flags:
        tlv["binding_sid"] = BindingSid(bsid, **flags)
    listed = tuple(item if isinstance(item, SegmentList) else segments(*item) for item in lists)
    bgp = {"communities": (NO_ADVERTISE,)} | (bgp or {})
    nlri = PolicyNlri(distinguisher, color, ip_address(endpoint))
    family = Family((afi_of(nlri.endpoint), Safi.SR_POLICY))
    path = attributes(sr_policy=SrPolicyTlv(segment_lists=listed, **tlv), **bgp)
    return Advertisement(family, path, ip_address(PEER), path_id), [nlri]


def route(*prefixes, colors=(100,), next_hop=ENDPOINT, label=None, service=None, rd=None, path_id=0, **bgp):
    """A route announcement. A colour is a number or (number, CO bits)."""
    networks = [ip_network(prefix) for prefix in prefixes or ["10.0.0.0/24"]]
    safi = Safi.VPN if rd else Safi.UNICAST if label is None else Safi.LABELED
    path = attributes(
        colors=tuple(Color(c) if isinstance(c, int) else Color(*c) for c in colors),
        service=service and ServiceSid(sid(service), END_DT46),
        **bgp,
    )
    labels = () if safi is Safi.UNICAST else (3 if label is None else label,)
    family = Family((afi_of(networks[0]), safi))
    advertisement = Advertisement(family, path, ip_address(next_hop), path_id, rd and parse_rd(rd), labels)
    return advertisement, [pack_prefix(network) for network in networks]


def withdrawal(announcement, negotiated=Negotiated()):  # noqa: B008
    advertisement, nlri = announcement
    return encode_withdrawal(
        Withdrawal(advertisement.family, advertisement.path_id, advertisement.rd), nlri, negotiated
    )


class Underlay:
    """A table of what is reachable, standing where the kernel's would. The Linux one has its own tests."""

    assumed = False

    def __init__(self):
        self.routes, self.labels, self.lacking, self.obstacles = {}, {}, {}, {}
        self.vrfs = {}

    def add_route(self, address, *gateways, labels=(), metric=0, length=None, weights=None):
        """Without gateways it removes the route."""
        network = ip_network(address if length is None else (address, length), strict=False)
        weighted = zip(gateways, weights or [1] * len(gateways), strict=True)
        self.routes[network] = tuple(Hop(g and ip_address(g), "eth0", labels, metric, w) for g, w in weighted)
        if not gateways:
            del self.routes[network]

    def add_label(self, label, *gateways, out=None):
        labels = (label,) if out is None else out
        self.labels[label] = tuple(Hop(ip_address(g), "eth0", labels) for g in gateways)

    def _match(self, address):
        return max((each for each in self.routes if address in each), key=lambda n: n.prefixlen, default=None)

    def route(self, address):
        if zone := getattr(address, "scope_id", None):
            return (Hop(ip_address(address.packed), zone),)
        return tuple(
            hop._replace(gateway=hop.gateway or address) for hop in self.routes.get(self._match(address), ())
        )

    def matched_length(self, address):
        match = self._match(address)
        return match.prefixlen if match else 0

    def has_more_specifics(self, prefix):
        return any(each.version == 6 and each != prefix and each.subnet_of(prefix) for each in self.routes)

    def label(self, label):
        return self.labels.get(label, ())

    def lacks(self, plane):
        return Reason(ReasonCode.UNSUPPORTED, self.lacking[plane]) if plane in self.lacking else None

    def vrf_prefixes(self, name, table):
        return self.vrfs.get(name, Reason(ReasonCode.VRF_TABLE_MISMATCH, "no such device"))

    def binding_obstacle(self, sid):
        return (
            Reason(ReasonCode.BINDING_UNPROGRAMMABLE, self.obstacles[sid]) if sid in self.obstacles else None
        )


class Lab:
    """A headend and a dry-run data plane. Each call settles, unless `batch` is set."""

    def __init__(self, config=Config(), underlay=None, remembered=None):  # noqa: B008
        self.now = 1_800_000_000.0
        self.underlay = underlay or AssumedUnderlay()
        self.headend = Headend(config, self.underlay, self.now, remembered)
        self.dataplane = DryRun()
        self.notices, self.resets, self.changes = [], [], []
        self.sessions = {}
        self.batch = False
        self.settle()

    def settle(self):
        while True:
            step = self.headend.settle(self.now)
            self.dataplane.apply(step.changes)
            self.changes += [step.changes] if step.changes else []
            self.notices += step.notices
            self.resets += step.resets
            if self.headend.deadline() != 0:
                break
        for routes in self.dataplane.routes.values():
            assert set(routes.values()) <= self.dataplane.groups.keys()

    def handle(self, event):
        self.headend.handle(event, self.now)
        if not self.batch:
            self.settle()

    def wait(self, seconds):
        self.now += seconds
        self.settle()

    def configure(self, config):
        self.headend.configure(config, self.now)
        self.settle()

    def refuse(self, groups=(), bindings=(), cause="No buffer space available"):
        """Reports these groups and binding SIDs of the data plane as all that the kernel refuses."""
        cause = Reason(ReasonCode.KERNEL_REFUSED, cause)
        faults = Faults(dict.fromkeys(groups, cause), dict.fromkeys(bindings, cause))
        self.headend.set_faults(self.dataplane.services.engine_faults(faults), self.now)
        self.settle()

    def explain(self, prefix="10.0.0.0/24", vrf=None):
        return StateView(self.headend).explain_route(ip_network(prefix), vrf, exact=True, most_vpn_routes=16)

    def underlay_changed(self):
        self.headend.underlay_changed()
        self.settle()

    def up(self, peer=PEER, peer_as=LOCAL_AS, router_id=None, graceful_restart=None, **negotiated):
        agreed = Negotiated(external=peer_as != LOCAL_AS, **negotiated)
        identifier = IPv4Address(router_id or peer)
        session = Session(
            ip_address(peer), peer_as, identifier, LOCAL_AS, ROUTER_ID, agreed, graceful_restart
        )
        self.sessions[peer] = session
        self.handle(SessionUp(session))

    def down(self, peer=PEER, notified=False):
        self.handle(SessionDown(ip_address(peer), why_closed("connection lost", notified=notified)))

    def negotiated(self, peer):
        if peer not in self.sessions:
            self.up(peer)
        return self.sessions[peer].negotiated

    def send(self, *bodies, peer=PEER):
        self.negotiated(peer)
        self.handle(Updates(ip_address(peer), bodies))

    def announce(self, *announcements, peer=PEER):
        self.send(*(encode_announcement(*item, self.negotiated(peer)) for item in announcements), peer=peer)

    def withdraw(self, *announcements, peer=PEER):
        self.send(*(withdrawal(item, self.negotiated(peer)) for item in announcements), peer=peer)

    def end_of_rib(self, *families, peer=PEER):
        self.send(*map(encode_end_of_rib, families or Family), peer=peer)

    def peer(self, address=PEER):
        return self.headend.rib.peers[ip_address(address)]

    def policy(self, color=100, endpoint=ENDPOINT):
        return self.headend.policies.by_key.get(key(color, endpoint))

    def group(self, prefix="10.0.0.0/24", table=MAIN_TABLE):
        """The forwarding group of a prefix, or None where it is not installed."""
        network = ip_network(prefix)
        number = self.dataplane.routes.get((table, afi_of(network)), {}).get(pack_prefix(network))
        return None if number is None else self.dataplane.groups[number]

    def pushed(self, prefix="10.0.0.0/24", table=MAIN_TABLE):
        """Each member's labels or SIDs; [] for a drop; None where the prefix is not installed."""
        group = self.group(prefix, table)
        return group and [list(member.labels) or list(map(str, member.sids)) for member in group.members]

    def told(self, kind):
        return [notice for notice in self.notices if isinstance(notice, kind)]
