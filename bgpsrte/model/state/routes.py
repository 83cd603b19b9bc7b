"""BGP paths, and the routes of ietf-bgp-srte."""

from collections.abc import Hashable, Iterator
from functools import partial
from ipaddress import ip_address
from itertools import chain
from typing import Any

from bgpsrte.dataplane.interface import KernelState, Status
from bgpsrte.engine.forwarding import MAIN_TABLE
from bgpsrte.engine.state import BgpPath, Forward, Placement, Route
from bgpsrte.model.rfc7951 import STATUS, Json
from bgpsrte.model.state.nodes import Entries, EntryTexts, Scan, Trim, in_order, json_text
from bgpsrte.model.state.source import StateSource, status_of
from bgpsrte.model.state.values import (
    address,
    ietf_sid,
    kernel_status,
    optional_text,
    parse_prefix,
    prefix_order,
    prefix_text,
    present,
)
from bgpsrte.wire.family import Afi, Family, Prefix
from bgpsrte.wire.rd import format_rd, parse_rd
from bgpsrte.wire.reader import Cache
from bgpsrte.wire.update import ORIGIN_NAMES, AsPathSegmentType

_OWN_ATTRIBUTES = dict.fromkeys(("origin", "as-path", "local-pref", "med", "originator-id"), "")
"""The leaves that may differ between the routes of one engine path."""
_MOST_ENDINGS = 20_000
_WORK_PER_BATCH = 600
_BRACKETS = {
    AsPathSegmentType.SEQUENCE: "%s",
    AsPathSegmentType.SET: "{%s}",
    AsPathSegmentType.CONFED_SEQUENCE: "(%s)",
    AsPathSegmentType.CONFED_SET: "[%s]",
}


def routes(source: StateSource, family: Family) -> Entries:
    engine = source.engine

    def entries(rd: bytes | None, prefix: Prefix) -> list[Json]:
        return [_route(source, route) for route in engine.routes(family, rd, prefix)]

    def of_table(rd: bytes | None) -> Scan:
        return in_order(engine.prefixes(family, rd), prefix_order, partial(entries, rd))

    def find(*keys: str) -> Json | None:
        *rd, text, neighbor, path_id = keys
        afi, prefix = parse_prefix(text)
        wanted = ip_address(neighbor), int(path_id)
        for route in engine.routes(family, parse_rd(rd[0]) if rd else None, prefix):
            if afi is family.afi and (route.path.peer, route.path.advertisement.path_id) == wanted:
                return _route(source, route)
        return None

    def texts(trim: Trim) -> Iterator[EntryTexts | None]:
        for rd in sorted(engine.route_distinguishers(family), key=lambda rd: rd or b""):
            yield from _RouteTexts(source, family, rd, trim).batches()

    return Entries(
        lambda: in_order(engine.route_distinguishers(family), lambda rd: rd, of_table), find, texts
    )


class _RouteTexts:
    """Builds an entry once for all the prefixes that are routed alike."""

    def __init__(self, source: StateSource, family: Family, rd: bytes | None, trim: Trim) -> None:
        self._source, self._family, self._rd, self._trim = source, family, rd, trim
        sample = {"prefix": "", "rd": "", "neighbor": "", "add-path-id": 0, STATUS: _OWN_ATTRIBUTES}
        if rd is None:
            del sample["rd"]
        self._with_attributes = STATUS in (trim(sample) or {})
        self._endings: Cache[Hashable, list[str]] = Cache(_MOST_ENDINGS)
        """The text of a prefix's entries, from after the prefix."""

    def batches(self) -> Iterator[EntryTexts | None]:
        prefixes = self._source.engine.prefixes(self._family, self._rd)
        ordered: Iterator[Any] = in_order(prefixes, prefix_order, lambda prefix: (prefix,))
        for first in ordered:
            yield first and self._batch(chain([first], ordered))

    def _batch(self, prefixes: Iterator[Prefix | None]) -> EntryTexts:
        """About one piece of output, and less where entries have to be built."""
        source, family, rd, afi = self._source, self._family, self._rd, self._family.afi
        likeness, status = source.engine.route_likeness(family, rd), source.dataplane.route_status
        texts, work = EntryTexts(), 0
        for prefix in prefixes:
            if prefix is None:
                break
            alike, tables = likeness(prefix, self._with_attributes)
            key = alike, *[status_of(status, table, afi, prefix) for table in tables]
            if (endings := self._endings.get(key)) is None:
                entries = (
                    self._trim(_route(source, each)) for each in source.engine.routes(family, rd, prefix)
                )
                endings = [
                    json_text({"prefix": 0} | it | {"prefix": 0})[len('{"prefix": 0') :]
                    for it in entries
                    if it
                ]
                self._endings.keep(key, endings, 0)
                work += 8 * len(endings)
            start = f'{{"prefix": "{prefix_text(afi, prefix)}"'
            for ending in endings:
                texts.append(start + ending)
            if (work := work + 1 + len(endings)) >= _WORK_PER_BATCH:
                break
        return texts


def route_name(route: Route) -> Json:
    return prefix_name(route.path.advertisement.family.afi, route.path.advertisement.rd, route.nlri)


def prefix_name(afi: Afi, rd: bytes | None, prefix: Prefix) -> Json:
    return present({"rd": rd and format_rd(rd), "prefix": prefix_text(afi, prefix)})


def path_keys(path: BgpPath) -> Json:
    return {"neighbor": address(path.peer), "add-path-id": path.advertisement.path_id}


def bgp_path(path: BgpPath) -> Json:
    attributes = path.advertisement.attributes
    as_path = (_BRACKETS[kind] % " ".join(map(str, numbers)) for kind, numbers in attributes.as_path)
    return present(
        {
            "next-hop": address(path.advertisement.next_hop),
            "best": path.best,
            "not-best-reason": optional_text(path.not_best),
            "stale": path.stale,
            "origin": ORIGIN_NAMES[attributes.origin],
            "as-path": " ".join(as_path),
            "local-pref": attributes.local_pref,
            "med": attributes.med,
            "originator-id": address(attributes.originator_id),
            "route-target": list(map(str, attributes.route_targets)),
        }
    )


def route_status(source: StateSource, route: Route) -> Json:
    advertisement, resolution = route.path.advertisement, route.step and route.step.resolution
    imports = [each for each in route.placements if each.table != MAIN_TABLE]
    status = bgp_path(route.path) | present(
        {
            "color": [{"value": c, "co-flag": f"{bits:02b}"} for c, bits in advertisement.attributes.colors],
            "label": list(advertisement.labels),
            "service-sid": address(advertisement.service_sid),
            "action": route.action and route.action.value,
            "multipath": any(each.used and not each.best for each in route.placements) or None,
            "resolved-via": list(map(str, resolution.via)) if isinstance(resolution, Forward) else None,
            "vrf": [{"name": each.vrf, "best": each.best} | _kernel(source, route, each) for each in imports],
        }
    )
    return status | _kernel(source, route, route.placements[0]) if advertisement.rd is None else status


def _route(source: StateSource, route: Route) -> Json:
    status = route_status(source, route)
    entry = route_name(route) | path_keys(route.path)
    installed = [place["kernel"] for place in (status, *status.get("vrf", ())) if "kernel" in place]
    if route.step and route.step.color and (key := route.policy) and set(installed) != {KernelState.REFUSED}:
        entry["automatic-steering"] = present(
            {
                "color": key.color,
                "end-point": address(key.endpoint),
                "co-flag": f"{route.step.color.color_only:02b}",
                "binding-sid": ietf_sid(source.engine.binding_sid(key)),
            }
        )
    return entry | {STATUS: status}


def _kernel(source: StateSource, route: Route, placement: Placement) -> Json:
    if placement.withheld:
        return kernel_status(Status(KernelState.REFUSED, placement.withheld))
    if not placement.used:
        return {}
    afi = route.path.advertisement.family.afi
    return kernel_status(status_of(source.dataplane.route_status, placement.table, afi, route.nlri))
