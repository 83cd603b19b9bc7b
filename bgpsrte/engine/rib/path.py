"""BGP paths, and best-path selection among them (RFC 4271 9.1.2.2, RFC 4456 9).

Every step but MED is a total order, which `Rank` holds. MED only eliminates paths, among those that tie on
the steps before it, so the result does not depend on the order of arrival.
"""

from collections.abc import Hashable, Mapping, Sequence
from enum import IntEnum, StrEnum
from functools import lru_cache
from ipaddress import IPv6Address
from operator import attrgetter
from typing import NamedTuple

from bgpsrte.engine.events import Session
from bgpsrte.engine.forwarding import Service
from bgpsrte.engine.reasons import Reason
from bgpsrte.wire.family import Afi, Family, IPAddress, Safi
from bgpsrte.wire.routes import MED, ORIGINATOR, PREFERENCE, SELECTION, PackedAttributes, unpack_attributes
from bgpsrte.wire.sr_policy import IMPLICIT_NULL
from bgpsrte.wire.srv6 import transposed
from bgpsrte.wire.update import Advertisement, Nlri

NO_MED = bytes(4)

Sender = tuple[int, int, bytes, int]
"""The peer's address, the SAFI, the route distinguisher and the path identifier. No two paths tie."""


class TableKey(NamedTuple):
    afi: Afi
    safi: Safi
    """UNICAST stands for labelled unicast too, and for a VRF's table."""
    rd: bytes | None = None
    vrf: int | None = None
    """The VRF's kernel table."""


_KEYS = {f: TableKey(f.afi, Safi.UNICAST if f.safi is Safi.LABELED else f.safi) for f in Family}


def table_key(family: Family, rd: bytes | None = None) -> TableKey:
    return _KEYS[family] if rd is None else TableKey(family.afi, family.safi, rd)


class Usability(IntEnum):
    USABLE = 0
    DROPS = 1
    """Its next hop is unreachable and its policy drops. It is best only where no path is usable."""
    UNUSABLE = 2


USABLE = Usability.USABLE
"""Python 3.11 is slow to find a member in its enumeration."""


class Rank(NamedTuple):
    """The lowest wins. For the bytes, see `PackedAttributes`."""

    usability: Usability
    preference: bytes
    internal: bool
    metric: int
    originator: bytes
    sender: Sender
    med: bytes
    """Compared after `preference`, but only within one neighbouring AS."""


class Lost(StrEnum):
    """Why a path is not the best. But for MED, they are in the order of `why_lost`."""

    UNUSABLE = "its next hop is unreachable, and its policy drops"
    LOCAL_PREF = "lower local preference"
    AS_PATH = "longer AS path"
    ORIGIN = "worse origin"
    INTERNAL = "iBGP loses to eBGP"
    METRIC = "higher interior cost to the next hop"
    ROUTER_ID = "higher originator or router ID"
    CLUSTER_LIST = "longer cluster list"
    PEER = "higher peer address"
    IDENTIFIER = "higher family, route distinguisher or path identifier"
    MED = "higher MED"


def sender_of(peer: IPAddress, family: Family, rd: bytes | None, path_id: int) -> Sender:
    return _sender(int(peer), isinstance(peer, IPv6Address), family, rd, path_id)


@lru_cache(maxsize=4096)
def _sender(peer: int, is_ipv6: bool, family: Family, rd: bytes | None, path_id: int) -> Sender:
    """IPv4 sorts before IPv6."""
    return is_ipv6 << 128 | peer, family.safi, rd or b"", path_id


class Path:
    """One peer's announcement of any number of NLRI that are steered alike.

    They share a next hop, extended communities and a service. Each has its own labels and other attributes.
    """

    __slots__ = (
        "advertisement",
        "best_for",
        "departed",
        "forwarded",
        "has_med",
        "imports",
        "internal",
        "key",
        "labels",
        "metric",
        "next_hop_id",
        "nlri",
        "sender",
        "session",
        "stale",
        "table",
        "unusable",
        "usability",
    )

    def __init__(self, session: Session, advertisement: Advertisement, key: Hashable) -> None:
        family, rd = advertisement.family, advertisement.rd
        self.session = session
        self.advertisement = advertisement
        """For routes it may hold just the attributes that steer: see `advertisement_of`."""
        self.key = key
        """What it is found by in `Peer.paths`."""
        self.table = table_key(family, rd)
        self.sender = sender_of(session.peer, family, rd, advertisement.path_id)
        """A later path of the same sender replaces this one."""
        self.internal = session.peer_as == session.local_as
        self.nlri: dict[Nlri, PackedAttributes] = {}
        self.labels: dict[Nlri, tuple[int, ...]] | None = {} if advertisement.labels else None
        """Each NLRI's labels as sent."""
        self.has_med = False
        """One of its NLRI has had a MED above zero."""
        self.best_for = 0
        """For how many of its NLRI it is the best path."""
        self.stale = False
        self.departed = False
        """Its peer no longer counts it, and it waits to be taken out of the tables."""
        self.imports: tuple[int, ...] = ()
        """The kernel tables of the VRFs that import it."""
        self.forwarded = False
        """It is bound for a kernel table, as all routes are but VPN routes that no VRF imports."""
        self.next_hop_id = 0
        """For a route, its entry in the next-hop table, which also keeps the next three current."""
        self.usability = USABLE
        self.metric = 0
        self.unusable: Reason | None = None

    def rank(self, nlri: Nlri) -> Rank:
        packed = self.nlri[nlri]
        own = packed[PREFERENCE], self.internal, self.metric, packed[ORIGINATOR], self.sender, packed[MED]
        return tuple.__new__(Rank, (self.usability, *own))

    def advertisement_of(self, nlri: Nlri) -> Advertisement:
        family, attributes, next_hop, path_id, rd, labels, sid, ineligible = self.advertisement
        if self.labels is not None:
            labels = self.labels[nlri]
            sid = transposed(attributes.service, labels[0]) if sid and attributes.service else None
        attributes = unpack_attributes(self.nlri[nlri]) or attributes
        return Advertisement(family, attributes, next_hop, path_id, rd, labels, sid, ineligible)

    def service(self, nlri: Nlri) -> Service:
        """What goes beneath the segment list for this route."""
        return self.services((nlri,))[0]

    def services(self, nlri: Sequence[Nlri]) -> list[Service]:
        advertisement, srv6 = self.advertisement, self.advertisement.attributes.service
        if self.labels is not None and srv6 and srv6.transposition_length:
            return [(transposed(srv6, self.labels[item][0]),) for item in nlri]
        if advertisement.service_sid:
            return [(advertisement.service_sid,)] * len(nlri)
        if self.labels is None:
            return [()] * len(nlri)
        stacks: list[Service] = list(map(self.labels.__getitem__, nlri))
        if IMPLICIT_NULL in advertisement.labels:
            return [tuple(label for label in stack if label != IMPLICIT_NULL) for stack in stacks]
        return stacks


Ranks = Mapping[Path, Rank]
_HAS_MED = attrgetter("has_med")
_OWN_STEPS = attrgetter("usability", "internal", "metric", "sender")


def ranks_of(paths: Sequence[Path], nlri: Nlri) -> Ranks:
    return {path: path.rank(nlri) for path in paths}


def best_of(ranks: Ranks) -> Path:
    best = min(ranks, key=ranks.__getitem__)
    return min(_with_lowest_med(ranks, best), key=ranks.__getitem__) if best.has_med else best


def _with_lowest_med(ranks: Ranks, leader: Path) -> list[Path]:
    """Of those that tie with the leader before MED, the paths that no other of the same AS beats on it."""
    tied = {path: rank.med for path, rank in ranks.items() if rank[:2] == ranks[leader][:2]}
    lowest = {med[:4]: med for med in sorted(tied.values(), reverse=True)}
    return [path for path, med in tied.items() if med == lowest[med[:4]]]


def best_first(paths: tuple[Path, ...], nlri: Nlri) -> tuple[Path, ...]:
    if len(paths) < 2 or not (at := paths.index(best_of(ranks_of(paths, nlri)))):
        return paths
    return paths[at], *paths[:at], *paths[at + 1 :]


def with_path(paths: tuple[Path, ...], new: Path, nlri: Nlri) -> tuple[Path, ...] | None:
    """`best_first` of them all by one comparison with the best so far, or None where that cannot tell."""
    first = paths[0]
    if new.nlri[nlri][SELECTION] == first.nlri[nlri][SELECTION]:  # As from two reflectors.
        wins = _OWN_STEPS(new) < _OWN_STEPS(first)
        return (new, *paths) if wins else (*paths, new)
    own, best = new.rank(nlri), first.rank(nlri)
    wins = own < best
    if own[:2] == best[:2] and (new.has_med or first.has_med):
        if own.med[:4] != best.med[:4]:
            if wins and len(paths) > 1:
                return None
        elif own.med > best.med:
            wins = False
        elif own.med < best.med:
            if len(paths) > 1 and not wins:
                return None
            wins = True
    return (new, *paths) if wins else (*paths, new)


def without_path(paths: tuple[Path, ...], old: Path) -> tuple[tuple[Path, ...], bool]:
    """Those that are left, and whether the best of them surely comes first."""
    at = paths.index(old)
    left = paths[:at] + paths[at + 1 :]
    # A loser may have eliminated another path by its MED.
    return left, len(left) < 2 or bool(at and not any(map(_HAS_MED, left)))


def equally_good(ranks: Ranks, best: Path) -> list[Path]:
    """The paths that tie with the best until the interior cost, in order. The best comes first."""
    tied = (path for path in _with_lowest_med(ranks, best) if path.internal == best.internal)
    return sorted(tied, key=ranks.__getitem__)


def why_lost(path: Path, paths: Sequence[Path], nlri: Nlri) -> Lost | None:
    """The step that eliminates a path from among these, of which the first is the best."""
    if path is paths[0]:
        return None
    own, best = path.rank(nlri), paths[0].rank(nlri)
    if path.has_med and own[:2] == best[:2] and path not in _with_lowest_med(ranks_of(paths, nlri), paths[0]):
        return Lost.MED
    steps = zip(Lost, _steps(own), _steps(best), strict=False)
    return next(lost for lost, one, other in steps if one != other)


def _steps(rank: Rank) -> tuple[object, ...]:
    usability, preference, internal, metric, originator, sender, _ = rank
    first = usability, preference[:4], preference[4:6], preference[6]
    return *first, internal, metric, originator[:4], originator[4:], sender[0], sender
