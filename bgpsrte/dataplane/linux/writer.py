"""The thread that makes the kernel agree with the desired FIB.

It works in rounds, each taking every queued group and the first of the queued routes. The kernel's share of
the time runs beside the event loop. A round makes before it breaks: groups, then routes, then deletions.
Restart and overrun are the same round with an audit of everything in front. What the kernel refuses is tried
again after a delay that doubles.
"""

import logging
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from ipaddress import IPv6Address
from pathlib import Path
from typing import Any

from pyroute2 import NetlinkError

from bgpsrte.dataplane.linux import tunnel
from bgpsrte.dataplane.linux.classifier import Classifier
from bgpsrte.dataplane.linux.counters import Counters
from bgpsrte.dataplane.linux.desired import Audit, Backlog, DesiredFib, FibEntry, FibSettings
from bgpsrte.dataplane.linux.group_table import GroupTable
from bgpsrte.dataplane.linux.link import Gateway, anchor_name, find_anchor, set_up_anchor
from bgpsrte.dataplane.linux.members import route_mtu
from bgpsrte.dataplane.linux.netlink import Netlink
from bgpsrte.dataplane.linux.path_mtu import Srv6MtuChecks
from bgpsrte.dataplane.linux.route_table import LabelTable, RouteTable
from bgpsrte.dataplane.linux.underlay import KernelUnderlay
from bgpsrte.engine.forwarding import MAIN_TABLE, Binding, Group
from bgpsrte.engine.reasons import Reason, ReasonCode
from bgpsrte.wire.family import Afi

log = logging.getLogger(__name__)

_FIRST_DELAY, _LONGEST_DELAY = 0.25, 30.0
_COMPAT_MODE = Path("/proc/sys/net/ipv4/nexthop_compat_mode")
_FEW_GROUPS, _MOST_VISITS, _VISITS_A_MOVE = 4, 2_000_000, 80
"""The kernel visits a route in about 0.1 microseconds as it walks a table."""


class Writer(threading.Thread):
    def __init__(
        self,
        netlink: Netlink,
        desired: DesiredFib,
        underlay: KernelUnderlay,
        on_faults: Callable[[dict[FibEntry, Reason]], None],
        on_round: Callable[[], None],
    ) -> None:
        super().__init__(name="dataplane", daemon=True)
        self._netlink, self._desired, self._on_faults = netlink, desired, on_faults
        self._on_round = on_round
        self._underlay, protocol = underlay, underlay.options.protocol
        self._anchor_name = anchor_name(protocol)
        self.anchor_problem: Reason | None = None
        self.counters = Counters(underlay)
        underlay.tag = self.counters.tag
        self.groups = GroupTable(
            netlink, protocol, underlay, self._cheaper_to_move, self.counters.note_nexthops
        )
        self.labels = LabelTable(netlink, protocol, underlay)
        self.routes = RouteTable(netlink, underlay, desired.settings)
        self.mtu_checks = Srv6MtuChecks(netlink, underlay)
        self.classifier = Classifier(netlink, protocol)
        self.gateways: set[Gateway | None] = set()
        """Every gateway that was ever written. It spares a search for the neighbours that are none."""
        self.dscp_problem: Reason | None = None
        self.global_source: IPv6Address | None = None
        self._tunnel_ready = False
        self.reconciliations = 0
        self._woken = threading.Event()
        self._faults: dict[FibEntry, Reason] = {}
        self._moving: dict[FibEntry, FibEntry] = {}
        """The entries whose routes are on their way to a new group, by their former one."""
        self._broken = False
        self._delay = _FIRST_DELAY
        self._retry_at: float | None = None

    def wake(self) -> None:
        if not self._woken.is_set():
            self._woken.set()

    def run(self) -> None:
        while not self._netlink.abandoned:
            self._woken.wait(None if self._retry_at is None else max(0, self._retry_at - time.monotonic()))
            self._woken.clear()
            self._turn()
        # Whoever still waits must not wait for ever.
        self._turn()
        for _, call, future in self._desired.backlog.calls:
            _answer(call, future)
        self.counters.close()

    def _turn(self) -> None:
        before, calls = self._faults.copy(), []
        due = self._retry_at is not None and time.monotonic() >= self._retry_at
        if due:
            self._retry_at, self._delay = None, min(2 * self._delay, _LONGEST_DELAY)
        again = True
        while again:
            if due:
                self._queue_retries()
            due, work = False, self._desired.take()
            calls += work.calls
            if work.taken:
                work.taken.set_result(None)
            try:
                self._broken, again = False, self._round(work)
            except InterruptedError:
                again = False
            except Exception:
                log.exception("programming the kernel failed; everything will be checked and tried again")
                self._broken, again = True, False
                with self._desired.lock:
                    self._desired.backlog.audit = Audit.EVERYTHING
                    self._desired.backlog.refresh = True
                    self._desired.backlog.released.update(work.released)
            self._desired.writing = Backlog()
        if not (self._faults or self.routes.refused or self._broken):
            self._retry_at, self._delay = None, _FIRST_DELAY
        elif self._retry_at is None:
            self._retry_at = time.monotonic() + self._delay
        if self._faults != before:
            self._on_faults(self._faults.copy())
        self._on_round()
        for call in calls:
            _answer(*call[1:])
        if self._desired.backlog.steps:
            self.wake()

    def _queue_retries(self) -> None:
        """A refused route means that the kernel is not as we believe, so it is read back."""
        with self._desired.lock:
            self._desired.backlog.retry = True
            if self.routes.refused:
                self._desired.backlog.audit = Audit.EVERYTHING

    def _round(self, work: Backlog) -> bool:
        """Returns whether it queued more."""
        if (settings := work.settings) is None:
            return False
        self.routes.configure(settings)
        steps = work.steps
        stale: list[bytes] = []
        touched = [*work.entries, *(self._faults if work.retry else ())]
        refresh, vrfs = work.refresh or bool(work.snapshot), self.routes.vrfs
        # The anchor is made with the first group, and kept from then on.
        if refresh if self._underlay.anchor else (touched or self._desired.groups or self._desired.bindings):
            self._set_up_anchor(settings)
        if work.audit:
            self.reconciliations += 1
            touched += self.groups.audit() + self.labels.audit()
        if snapshot := work.snapshot:
            touched += [*snapshot.groups.values(), *snapshot.bindings]
        wanted = {entry: entry.wanted for entry in touched}
        if retag := self.counters.check_rules(
            settings.counters, refresh=work.refresh, links_changed=work.retry
        ):
            self._desired.rewrite(lambda member: member.counted_as is not None)
        self.counters.prepare(wanted)
        self.routes.send(vrfs.add_throws(wanted) + vrfs.restore(None if snapshot else work.recheck))
        if wanted or refresh:
            vrfs.update_rules(force=refresh)
        if snapshot:
            self.routes.refused = {}
            steps, stale = self.routes.audit(snapshot, self.groups.adopt)
            for entry in wanted:
                entry.routes_missing = False

        causes = self._write_entries(wanted, audited=bool(work.audit))
        if moved := {it.former: it for it in wanted if it.former and it.former not in self._moving}:
            self._moving |= moved
            self._desired.requeue(set(moved.values()))
        # Their routes are deleted one by one, which tells other daemons and lets shorter prefixes match.
        emptied = {entry for entry in wanted if entry.emptied and not entry.routes_missing}
        bound = [(entry, place) for entry in {**wanted, **work.released} if (place := entry.place)]
        self.routes.write(steps)
        self.routes.write([(it not in work.released, at.table, at.afi, it, [at.prefix]) for it, at in bound])
        self.routes.send(stale)
        causes.update((it, self.routes.refused[at]) for it, at in bound if at in self.routes.refused)

        self.labels.release(work.released)
        self.groups.release(work.released)
        arrived = [self._moving.pop(former) for former in work.released if former in self._moving]
        for entry in arrived:
            entry.former = None
        if unused := vrfs.prune_throws(it for it in (*wanted, *arrived, *work.released) if not it.former):
            self.routes.send(unused)
            vrfs.update_rules(force=False)
        if snapshot:
            self.labels.sweep()
            self.groups.sweep()
        self.counters.release(work.released, idle=not self._desired.backlog)

        self.classifier.write(
            settings.flows, settings.vrf_interfaces, self._desired.routes, force=work.refresh
        )
        if self.groups.has_srv6 and (work.refresh or not self._tunnel_ready):
            self._tunnel_ready = True
            self.dscp_problem = tunnel.install_dscp_copy(self._anchor_name)
            self.global_source = tunnel.global_tunnel_source()
        # An audit deletes the routes of the checks, and a refresh their rules.
        if wanted or work.released or refresh or work.recheck:
            self.mtu_checks.update(self.groups.path_mtus, force=refresh or self.mtu_checks.lost(work.recheck))
        if outdated := [it for it in arrived if it.mtu != route_mtu(it.wanted, self._underlay)]:
            self._desired.write_again(outdated)

        restored = {entry for entry in wanted if entry.routes_missing and entry.id and not entry.emptied}
        if requeued := restored | emptied:
            self._desired.requeue(requeued)
        for entry, written in wanted.items():
            entry.routes_missing = entry.emptied or (entry.routes_missing and not entry.id)
            entry.outcome = written, causes.get(entry)
            self._faults.pop(entry, None)
        self._faults.update(causes)
        for entry in work.released:
            self._faults.pop(entry, None)
        return bool(requeued or moved or outdated or retag)

    def _cheaper_to_move(self, changed: list[FibEntry]) -> set[FibEntry]:
        """With `nexthop_compat_mode` 1, the kernel walks all IPv4 routes for each group that is replaced.

        Where that adds up, a group with a small share of the routes is made anew, and its routes are moved.
        """
        if len(changed) < _FEW_GROUPS:
            return set()
        ours = sum(len(held) for (_, afi), held in self._desired.routes.copy().items() if afi is Afi.IPV4)
        visits = ours + len(self._underlay.tables.prefixes(MAIN_TABLE, Afi.IPV4))
        if len(changed) * visits < _MOST_VISITS or not int(_COMPAT_MODE.read_text()):
            return set()
        counts = self._desired.route_counts(Afi.IPV4)
        movable = (entry for entry in changed if not (entry.former or entry.routes_missing))
        return {entry for entry in movable if 0 < counts[entry] * _VISITS_A_MOVE < visits}

    def _set_up_anchor(self, settings: FibSettings) -> None:
        if self._underlay.lacks(None):
            return
        try:
            self._underlay.anchor = set_up_anchor(self._anchor_name, settings.source_address)
            self.anchor_problem = None
        except NetlinkError as error:
            self._underlay.anchor = find_anchor(self._anchor_name)
            text = f"interface {self._anchor_name} cannot be created: {os.strerror(error.code)}"
            self.anchor_problem = Reason(ReasonCode.KERNEL_REFUSED, text)

    def _write_entries(
        self, wanted: dict[FibEntry, Group | Binding], audited: bool
    ) -> dict[FibEntry, Reason]:
        ways = {
            (member.interface, member.gateway): member
            for value in wanted.values()
            for member in value.members
        }
        self.gateways.update(map(self._underlay.gateway, ways.values()))
        labelled = {entry: value for entry, value in wanted.items() if entry.label is not None}
        causes = self.groups.write({it: value for it, value in wanted.items() if it not in labelled})
        if self.groups.out_of_date and not audited:
            # A lost carrier takes nexthops away before its notification arrives.
            self.reconciliations += 1
            damaged = {entry: entry.wanted for entry in (*causes, *self.groups.audit())}
            wanted.update(damaged)
            causes = self.groups.write(damaged)
        return causes | self.labels.write(labelled)


def _answer(call: Callable[[], Any], future: Future[Any]) -> None:
    if future.set_running_or_notify_cancel():
        try:
            future.set_result(call())
        except Exception as error:
            future.set_exception(error)
