"""`show routes`. A path takes the shape that explain-route gives it, with its prefix and its policy."""

import pickle
from collections.abc import Iterator
from functools import lru_cache
from ipaddress import ip_address
from typing import NamedTuple

from bgpsrte.cli.views import formats
from bgpsrte.cli.views.output import Row, paragraphs, remark, table
from bgpsrte.cli.views.source import BGP, AlikeEntry, Source, picked
from bgpsrte.errors import Failure
from bgpsrte.model.rfc7951 import MOST_VPN_ROUTES, ROUTE_FAMILIES, STATUS, Json
from bgpsrte.wire.family import Family, IPAddress, Safi

FAMILIES = {str(family): family for family in ROUTE_FAMILIES}
_VRFS = "bgpsrte:headend/vrf"
_SHOWN = "next-hop;best;not-best-reason;stale;color;service-sid;action;multipath;resolved-via"
_ALSO_SHOWN = {
    Safi.UNICAST: "kernel;kernel-error",
    Safi.LABELED: "label;kernel;kernel-error",
    Safi.VPN: "label;vrf",
}
_ACTIONS = {"steered": "a policy", "next-hop": "next hop", "left-alone": "left alone"}


class RouteFilter(NamedTuple):
    destination: str | None = None
    vrf: str | None = None
    peer: IPAddress | None = None
    family: Family | None = None
    color: int | None = None

    def admits(self, path: Json) -> bool:
        return (
            (self.vrf is None or any(vrf["name"] == self.vrf for vrf in path.get("vrf", ())))
            and (self.peer is None or self.peer == ip_address(path["neighbor"]))
            and (self.family is None or str(self.family) == path["family"])
            and (self.color is None or any(color["value"] == self.color for color in path.get("color", ())))
        )


def gather(source: Source, wanted: RouteFilter, *, brief: bool = False) -> Json:
    """`brief` fetches only what the table shows."""
    if wanted.destination:
        paths = _matching(source.explain_route(wanted.destination, wanted.vrf))
    else:
        if wanted.vrf is not None and all(vrf["name"] != wanted.vrf for vrf in source.entries(_VRFS)):
            raise Failure(f"there is no VRF {wanted.vrf!r}")
        paths = _scanned(source, wanted, brief)
    return {"routes": filter(wanted.admits, paths) if any(it is not None for it in wanted) else paths}


def lines(view: Json) -> Iterator[str]:
    def row(path: Json) -> Row:
        derived = path.derived if isinstance(path, AlikeEntry) else {}
        if not (alike := derived.get("row")):
            alike = derived["row"] = _row(pickle.dumps(path | {"prefix": ""}))
        cells, notes = alike
        return Row({**cells, "PREFIX": path["prefix"]}, notes)

    return paragraphs([table(view["routes"], row)], "No routes.")


def placements(path: Json) -> list[Json]:
    """The kernel's status of a path in each table where it is meant to be."""
    return [place for place in (path, *path.get("vrf", ())) if "kernel" in place]


def is_refused(path: Json) -> bool:
    return {place["kernel"] for place in placements(path)} == {"refused"}


def _matching(explained: Json) -> Iterator[Json]:
    if len(explained.get("vpn-route", ())) == MOST_VPN_ROUTES:
        remark(f"a prefix finds at most {MOST_VPN_ROUTES} VPN routes; --vrf looks in one VRF")
    for route in filter(None, [explained.get("route"), *explained.get("vpn-route", ())]):
        for path in route["path"]:
            taken = path["best"] and "policy" in route and not is_refused(path)
            policy = {"policy": picked(route["policy"], "color", "endpoint")} if taken else {}
            yield picked(route, "prefix") | path | policy


def _scanned(source: Source, wanted: RouteFilter, brief: bool) -> Iterator[Json]:
    for family, name in ROUTE_FAMILIES.items():
        if wanted.family not in (None, family) or (wanted.vrf is not None and family.safi is not Safi.VPN):
            continue
        path = f"{BGP}/global/afi-safis/afi-safi=ietf-bgp-types:{name}/{name}/ietf-bgp-srte:routes/route"
        shown = f"{_SHOWN};{_ALSO_SHOWN[family.safi]}"
        fields, text = f"automatic-steering(color;end-point);{STATUS}({shown})", str(family)
        for route in source.entries(path, fields if brief else None):
            status, steering = route.pop(STATUS), route.pop("automatic-steering", None)
            route["family"] = text
            if steering:
                route["policy"] = {"color": steering["color"], "endpoint": steering["end-point"]}
            route |= status
            yield route


@lru_cache(maxsize=20_000)
def _row(pickled: bytes) -> Row:
    """Most routes differ from an earlier one only in their prefix. Pickling tells that quickly."""
    path = pickle.loads(pickled)
    places = placements(path)
    notes = [
        formats.listed([path.get("not-best-reason"), *formats.flags(path, "stale", "multipath")], "; "),
        *formats.labelled(path, "resolved-via"),
        *(
            formats.listed([p.get("name"), formats.kernel(p)], ": ")
            for p in places
            if p["kernel"] == "refused"
        ),
    ]
    cells = {
        "PREFIX": path["prefix"],
        "RD": path.get("rd"),
        "NEXT HOP": path.get("next-hop"),
        "COLOR": formats.colors(path),
        "GOES TO": _destination(path),
        "KERNEL": formats.listed(dict.fromkeys(place["kernel"] for place in places)),
        "PEER": path["neighbor"] + f" #{path['add-path-id']}" * bool(path["add-path-id"]),
        "VRF": formats.listed(vrf["name"] + " (not best)" * (not vrf["best"]) for vrf in path.get("vrf", ())),
        "SERVICE": path.get("service-sid") or formats.listed(path.get("label", ()), " "),
    }
    return Row(cells, list(filter(None, notes)))


def _destination(path: Json) -> str:
    if not path["best"] and not path.get("multipath"):
        return "not best"
    if is_refused(path):
        return "nowhere"
    if "policy" not in path:
        return _ACTIONS.get(path.get("action", ""), "nowhere") + _unimported(path)
    dropped = "dropped by " * (path["action"] == "dropped")
    return f"{dropped}policy {formats.policy_name(path['policy'])}{_unimported(path)}"


def _unimported(path: Json) -> str:
    return " (in no VRF)" * ("rd" in path and "vrf" not in path)
