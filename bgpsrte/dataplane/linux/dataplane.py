"""The Linux data plane, as the event loop sees it: the desired FIB, its writer and a monitor."""

import asyncio
import contextlib
import functools
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future
from typing import TypeVar

from pyroute2.netlink import NETLINK_NETFILTER

from bgpsrte.dataplane.interface import (
    Caveat,
    CaveatKind,
    Counts,
    KernelState,
    Options,
    Statistics,
    Status,
    Traffic,
    Verdict,
)
from bgpsrte.dataplane.linux import cleanup, tunnel
from bgpsrte.dataplane.linux.desired import Audit, Backlog, DesiredFib, FibEntry, FibSettings
from bgpsrte.dataplane.linux.link import FailedGateways, Gateway, anchor_name, find_anchor
from bgpsrte.dataplane.linux.machine import check_protocol, probe
from bgpsrte.dataplane.linux.monitor import KernelChanges, Monitor
from bgpsrte.dataplane.linux.netlink import Netlink, in_thread
from bgpsrte.dataplane.linux.nexthop import has_resilient_groups
from bgpsrte.dataplane.linux.route import RouteKey
from bgpsrte.dataplane.linux.underlay import KernelUnderlay
from bgpsrte.dataplane.linux.verify import verify
from bgpsrte.dataplane.linux.vrf import vrf_interfaces, vrf_tables
from bgpsrte.dataplane.linux.writer import Writer
from bgpsrte.dataplane.services import ServiceGroups
from bgpsrte.engine.forwarding import (
    LAST_FLOW_HOME,
    MAIN_TABLE,
    Binding,
    Changes,
    Faults,
    FlowTable,
    Group,
    KernelConfig,
    ListKey,
    PolicyKey,
)
from bgpsrte.engine.reasons import Reason, ReasonCode
from bgpsrte.errors import Failure
from bgpsrte.wire.family import Afi, Prefix
from bgpsrte.wire.sr_policy import Plane, Sid

log = logging.getLogger(__name__)

_Answer = TypeVar("_Answer")
_QUEUE_BOUND = 20_000


class LinuxDataplane:
    """Programs the network namespace that it is made and started in."""

    def __init__(self, options: Options | None = None) -> None:
        self._options = options or Options()
        check_protocol(self._options.protocol)
        self.underlay = KernelUnderlay(self._options)
        self._desired = DesiredFib(FibSettings(self._options.metric))
        self._config = KernelConfig()
        self.groups = self._desired.groups
        self.bindings = self._desired.bindings
        self.routes = self._desired.routes
        self._netlink = Netlink()
        self._writer = Writer(
            self._netlink, self._desired, self.underlay, self._post_faults, self._post_round
        )
        self._failed = FailedGateways(self._is_gateway, self._on_gateways)
        self._sockets = contextlib.ExitStack()
        self._relays_icmp = True
        self._logged: set[Caveat] = set()
        self._running = False
        self._faults = Faults({}, {})
        self._services = ServiceGroups()

    async def start(self, on_underlay: Callable[[], None], on_faults: Callable[[Faults], None]) -> None:
        self._on_underlay, self._on_faults = on_underlay, on_faults
        self._loop = asyncio.get_running_loop()
        for plane, finding in probe(self._netlink).items():
            if finding.problem:
                self.underlay.missing[plane] = Reason(ReasonCode.UNSUPPORTED, finding.problem)
                consequence = f"{finding.subject} policies stay down" if plane else "nothing is programmed"
                log.warning("%s, so %s; `bgpsrte check` shows the remedy", finding.problem, consequence)
        self.underlay.resilient = has_resilient_groups(self._netlink)
        self.underlay.anchor = find_anchor(anchor_name(self._options.protocol))
        found = await asyncio.to_thread(cleanup.count, self._netlink, self._options.protocol)
        self._netlink.writes = 0
        self.monitor = Monitor(self.underlay, self._on_kernel_changes)
        await self.monitor.start(self._netlink.port)
        refresh = functools.partial(self._on_kernel_changes, KernelChanges(refresh=True))
        tunnel.watch_table(anchor_name(self._options.protocol), refresh, self._sockets)
        if not self.underlay.lacks(Plane.SRV6):
            self._start_tunnel()
        if any(found) and not self.underlay.lacks(None):
            log.info("an earlier run's %d routes, %d nexthops and %d labels stay until BGP converges", *found)
            self._desired.holding = True
        self._running = True
        self._writer.start()
        self._writer.wake()

    def _start_tunnel(self) -> None:
        try:
            tunnel.IcmpRelay(self._desired, self.underlay, self._sockets)
        except PermissionError:
            self._relays_icmp = False

    def configure(self, config: KernelConfig) -> None:
        self._config = config
        metric = config.route_metric or self._options.metric
        defaults, refused = vrf_tables(config.vrfs, self.underlay.tables.links.values())
        if self.underlay.lacks(None):
            defaults.clear()
        self._desired.configure(
            FibSettings(
                metric,
                config.override_static,
                config.source_address,
                defaults,
                refused,
                config.flows,
                vrf_interfaces(config.vrfs, self.underlay.tables.links) if config.flows.rules else {},
                counters=config.counters,
            )
        )
        self.monitor.set_metric(metric)
        self._writer.wake()
        self._log_caveats()

    def apply(self, changes: Changes) -> None:
        self._writer.counters.note_changes(changes)
        self._desired.apply(self._services.expand(changes))
        self._writer.wake()

    async def drain(self) -> None:
        while self._running and len(self._desired.backlog) >= _QUEUE_BOUND:
            with self._desired.lock:
                taken = self._desired.backlog.taken = self._desired.backlog.taken or Future()
            self._writer.wake()
            await asyncio.shield(asyncio.wrap_future(taken))

    async def flush(self) -> None:
        if self._running:
            await self._call_in_writer(lambda: None)

    async def _call_in_writer(self, call: Callable[[], _Answer]) -> _Answer:
        """Runs the call on the writer's thread, after all that is queued."""
        if not self._running:
            raise Failure("the data plane is not running")
        answer: Future[_Answer] = Future()
        with self._desired.lock:
            self._desired.backlog.calls.append((self._desired.backlog.end, call, answer))
        self._writer.wake()
        return await asyncio.wrap_future(answer)

    def converged(self) -> None:
        with self._desired.lock:
            if self._desired.holding:
                self._desired.holding, self._desired.backlog.audit = False, Audit.EVERYTHING
        self._writer.wake()

    async def stop(self, keep: bool) -> None:
        if self._running:
            if keep:
                await self.flush()
            self._running = False
            self.monitor.stop()
            self._failed.stop()
            self._sockets.close()
            with self._desired.lock:
                unfinished = self._desired.writing, self._desired.backlog
                self._netlink.abandoned = True
            self._writer.wake()
            await asyncio.to_thread(self._writer.join)
            if not keep and not self.underlay.lacks(None):
                # Not in a thread: the desired FIB must hold still, and this is the last thing that we do.
                with contextlib.closing(Netlink()) as netlink:
                    if not self._desired.holding and all(it.audit < Audit.EVERYTHING for it in unfinished):
                        self._remove_known(netlink, unfinished)
                    cleanup.remove(netlink, self._options.protocol)
        self._netlink.close()

    def _remove_known(self, netlink: Netlink, unfinished: Iterable[Backlog]) -> None:
        """Faster than reading a full table back. A route that was yet to be deleted is deleted too."""
        routes: list[tuple[int, Afi, Iterable[Prefix]]] = [(*key, held) for key, held in self.routes.items()]
        entries = [*self._desired.binding_entries.values()]
        for work in unfinished:
            routes += [(table, afi, prefixes) for add, table, afi, _, prefixes in work.steps if not add]
            entries += work.released
        routes += [(at.table, at.afi, [at.prefix]) for entry in entries if (at := entry.place)]
        cleanup.remove_known(netlink, self.underlay.options, routes, self._writer.routes.vrfs.remove_all())

    def _is_gateway(self, gateway: Gateway) -> bool:
        members = (member for entry in self._desired.entries() for member in entry.wanted.members)
        return gateway in self._writer.gateways and gateway in map(self.underlay.gateway, members)

    def _on_gateways(self, changed: set[Gateway]) -> None:
        self.underlay.failed_gateways = self._failed.current
        self._desired.rewrite(lambda member: self.underlay.gateway(member) in changed)
        self._writer.wake()
        self._log_caveats()

    def _on_kernel_changes(self, changes: KernelChanges) -> None:
        groups, labels = self._writer.groups, self._writer.labels
        # The engine goes first, so that the repair already takes its new paths.
        try:
            if changes.underlay:
                self._on_underlay()
        finally:
            on_lost_link = any(
                it in groups.interfaces or it in labels.interfaces for it in changes.lost_links
            )
            if self.underlay.anchor in changes.lost_links:
                on_lost_link = changes.refresh = True
            if on_lost_link or not self.bindings.keys().isdisjoint(changes.taken_labels):
                changes.audit = max(changes.audit, Audit.OBJECTS)
            with self._desired.lock:
                backlog = self._desired.backlog
                backlog.audit = max(backlog.audit, changes.audit)
                backlog.recheck |= changes.recheck | self._class_copies(changes.recheck)
                backlog.retry |= changes.links_changed
                backlog.refresh |= changes.refresh
            self._failed.add(changes.failed_neighbours)
            if changes.links_changed:
                self._desired.write_again(groups.path_mtus.copy())  # A link's MTU may have changed.
                self.configure(self._config)
            if changes.audit or changes.recheck or changes.refresh:
                self._writer.wake()

    def _class_copies(self, places: Iterable[RouteKey]) -> set[RouteKey]:
        """They give way to a connected or static route, and return, with the route itself."""
        classes = {rule.forwarding_class for rule in self._config.flows.rules}
        return {
            place._replace(table=FlowTable(place.table, number, place.prefix[0]).number)
            for number in filter(None, classes)
            for place in places
            if place.table <= LAST_FLOW_HOME
        }

    def _post_faults(self, faults: dict[FibEntry, Reason]) -> None:
        self._loop.call_soon_threadsafe(self._tell_faults, faults)

    def _tell_faults(self, faults: dict[FibEntry, Reason]) -> None:
        groups: dict[int, Reason] = {}
        bindings: dict[Sid, Reason] = {}
        for entry, cause in faults.items():
            wanted = entry.wanted
            if isinstance(wanted, Group) and self._desired.group_entries.get(wanted.id) is entry:
                if entry.outcome[0] is wanted:  # The engine would blame what it wants now.
                    groups[wanted.id] = cause
            elif isinstance(wanted, Binding) and self._desired.binding_entries.get(wanted.sid) is entry:
                bindings[wanted.sid] = cause
        if self._running:
            known = {*self._faults.groups.values(), *self._faults.bindings.values()}
            if fresh := sorted(map(str, {*groups.values(), *bindings.values()} - known)):
                log.warning("%d entries cannot be programmed: %s", len(groups) + len(bindings), fresh[0])
            self._faults = Faults(groups, bindings)
            self._on_faults(self._services.engine_faults(self._faults))

    def _post_round(self) -> None:
        if not self._logged.issuperset(self._writer_caveats()):
            self._loop.call_soon_threadsafe(self._log_caveats)

    def _log_caveats(self) -> None:
        caveats = self._caveats()
        for caveat in caveats:
            if caveat not in self._logged:
                log.warning("%s", caveat.text)
        self._logged = set(caveats)

    def _caveats(self) -> tuple[Caveat, ...]:
        refused = self._desired.settings.refused_tables.values()
        silent = sorted(str(gateway.address) for gateway in self._failed.current)
        return (
            *(Caveat(CaveatKind.VRF_TABLE, f"{cause}, so its routes are refused") for cause in refused),
            *(Caveat(CaveatKind.GATEWAY, f"gateway {address} does not answer") for address in silent),
            *self._writer_caveats(),
        )

    def _writer_caveats(self) -> Iterator[Caveat]:
        writer, source = self._writer, self._desired.settings.source_address
        if writer.anchor_problem:
            yield Caveat(CaveatKind.ANCHOR, writer.anchor_problem.text)
        if writer.groups.too_wide:
            reason = "a group has more members than Linux can list with a route, so the lightest are left out"
            yield Caveat(CaveatKind.GROUP_WIDTH, reason)
        if writer.classifier.problem:
            yield Caveat(
                CaveatKind.FLOWS, f"flows are not steered as configured: {writer.classifier.problem}"
            )
        if problem := writer.counters.problem:
            yield Caveat(CaveatKind.COUNTERS, f"some traffic is not counted: {problem}")
        if writer.dscp_problem:
            reason = f"the DSCP of IPv4 is not copied to the outer SRv6 header: {writer.dscp_problem}"
            yield Caveat(CaveatKind.DSCP, reason)
        if not self._relays_icmp and writer.groups.has_srv6:
            reason = "the sender of a packet that is too big for SRv6 is not told"
            yield Caveat(CaveatKind.ICMP, f"{reason}: this process lacks CAP_NET_RAW")
        if problem := writer.mtu_checks.problem:
            yield Caveat(CaveatKind.ICMP, f"forwarded SRv6 packets are not held to a path MTU: {problem}")
        if source and writer.global_source not in (None, source):
            reason = f"`ip sr tunsrc` is {writer.global_source}, which overrides the source address {source}"
            yield Caveat(CaveatKind.SOURCE_ADDRESS, reason)

    def group_status(self, group: int) -> Status:
        return self._desired.group_entries[group].status()

    def binding_status(self, sid: Sid) -> Status:
        return self._desired.binding_entries[sid].status()

    def route_status(self, table: int, afi: Afi, prefix: Prefix) -> Status:
        place = tuple.__new__(RouteKey, (table, afi, prefix))
        queued = self._desired.is_queued(place)
        status = self.group_status(self.routes[table, afi][prefix])
        settings, tables = self._desired.settings, self.underlay.tables
        if flow_table := settings.flow_table(table):
            if problem := self._writer.classifier.problem:
                return Status(KernelState.REFUSED, problem)
            if flow_table.is_class and (home := self.route_status(flow_table.home, afi, prefix)).cause:
                return home
        if cause := settings.refused_tables.get(table):
            return Status(KernelState.REFUSED, cause)
        if prefix in tables.connected.get((table, afi), ()):
            text = "it is a connected network of this machine"
            return Status(KernelState.REFUSED, Reason(ReasonCode.OTHER_ROUTE_PREFERRED, text))
        if cause := self._writer.routes.refused.get(place):
            return Status(KernelState.REFUSED, cause)
        if tables.has_routes_at(place) and (
            other := tables.preferred_route(place, settings.metric)
            or (None if settings.override_static else tables.static_route(place))
        ):
            text = f"a route of protocol {other.protocol}, metric {other.metric} goes before it"
            return Status(KernelState.REFUSED, Reason(ReasonCode.OTHER_ROUTE_PREFERRED, text))
        return status._replace(state=KernelState.PENDING) if queued and not status.cause else status

    async def verify(self, table: int, afi: Afi, prefix: Prefix) -> Verdict:
        place = RouteKey(table, afi, prefix)
        flow_table = self._desired.settings.flow_table(table)
        mark = (
            self._config.flows.packet_mark(flow_table.mark)
            if flow_table and flow_table.home == MAIN_TABLE
            else 0
        )
        return await self._call_in_writer(
            lambda: verify(self._netlink, self.underlay, place, self._desired.entry_at(place), mark)
        )

    async def counters(self, policy: PolicyKey | None = None) -> Counts:
        """Read on sockets of their own, so as not to wait for the writer."""
        counters, counts = self._writer.counters, dict[PolicyKey | ListKey, Traffic]()
        if not self._config.counters:
            return counts
        if counters.has_totals(policy):
            counts.update(await in_thread(lambda netlink: counters.read(netlink, policy), NETLINK_NETFILTER))
        # Without nftables, the kernel's own count serves a policy whose only way in is an SRv6 binding SID.
        countable, uncountable = self._desired.countable, self._desired.uncountable
        asked = countable.keys() if policy is None else countable.keys() & {policy}
        counted = {key: countable[key] for key in asked if key not in uncountable and key not in counts}
        if counted:
            counts.update((await in_thread(lambda netlink: _count(netlink, counted))).items())
        return counts

    def statistics(self) -> Statistics:
        writer, desired = self._writer, self._desired
        return Statistics(
            queue_depth=len(desired.backlog) + len(desired.writing),
            writes=self._netlink.writes,
            kernel_errors=writer.groups.errors + writer.labels.errors + writer.routes.errors,
            reconciliations=writer.reconciliations,
            holding=desired.holding,
            caveats=self._caveats(),
        )


def _count(netlink: Netlink, counted: Mapping[PolicyKey, tuple[FibEntry, ...]]) -> dict[PolicyKey, Traffic]:
    totals = {}
    for policy, entries in counted.items():
        counts = [count for entry in entries if (count := _traffic(netlink, policy, entry))]
        if len(counts) == len(entries):
            totals[policy] = functools.reduce(Traffic.plus, counts)
    return totals


def _traffic(netlink: Netlink, policy: PolicyKey, entry: FibEntry) -> Traffic | None:
    while entry.id and (counter := entry.counter) and counter.policy == policy:
        traffic = counter.read(netlink)
        # Otherwise the writer may have deleted a nexthop before it was read.
        if entry.counter is counter:
            return traffic
    return None
