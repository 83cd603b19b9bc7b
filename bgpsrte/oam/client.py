"""The prober as the event loop sees it. Its process runs only while there is something to probe."""

import asyncio
import contextlib
import logging
import pickle
import socket
import sys
import time
from collections.abc import Callable, Collection, Mapping
from ipaddress import ip_address
from itertools import count

from pyroute2 import IPRoute, NetlinkError
from pyroute2.netlink.rtnl.ndmsg import NTF_USE, NUD_FAILED, NUD_INCOMPLETE, NUD_NONE, NUD_STALE

from bgpsrte.dataplane.linux.netlink import with_iproute
from bgpsrte.engine.probing import ProbePath, ProbeReport, ProbeSession
from bgpsrte.engine.reasons import Reason, ReasonCode
from bgpsrte.errors import Failure
from bgpsrte.oam.prober import Request, Response, framed, unframed
from bgpsrte.oam.sockets import Interfaces, Neighbour, neighbours_of
from bgpsrte.wire.family import IPAddress

log = logging.getLogger(__name__)

_REFRESH_SECONDS, _RESTART_SECONDS, _IDLE_SECONDS = 2.0, 1.0, 10.0
_ARP_SECONDS, _ARP_TRIES = 0.01, 5
_GLOBAL_SCOPE = 0


def probing_obstacle() -> Reason | None:
    """Why this process cannot probe, if it cannot."""
    try:
        socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM).close()
    except PermissionError:
        return Reason(ReasonCode.UNSUPPORTED, "this process lacks CAP_NET_RAW")
    except OSError as error:
        return Reason(ReasonCode.UNSUPPORTED, f"this process cannot open a packet socket: {error.strerror}")
    return None


class ProberClient:
    def __init__(self, on_report: Callable[[ProbeReport], None]) -> None:
        self.obstacle = probing_obstacle()
        self._on_report = on_report
        self._sessions: dict[int, ProbeSession] = {}
        self._changes: dict[int, ProbeSession | None] = {}
        self._echoes: dict[int, tuple[ProbePath, asyncio.Future[float | None]]] = {}
        self._new_echoes: dict[int, ProbePath] = {}
        self._echo_numbers = count(1)
        self._woken = asyncio.Event()
        self._task: asyncio.Task[None] | None = None

    def update(self, changes: Mapping[int, ProbeSession | None]) -> None:
        for number, session in changes.items():
            if session:
                self._sessions[number] = session
            else:
                self._sessions.pop(number, None)
        self._changes.update(changes)
        self._wake()

    async def echo(self, path: ProbePath) -> float | None:
        """Sends one probe. Returns its round trip in seconds, or None if it is lost."""
        if self.obstacle:
            raise Failure(f"no probe can be sent: {self.obstacle}")
        number, answer = next(self._echo_numbers), asyncio.get_running_loop().create_future()
        self._echoes[number], self._new_echoes[number] = (path, answer), path
        self._wake()
        try:
            delay: float | None = await answer
            return delay
        finally:
            del self._echoes[number]

    async def stop(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])

    def _wake(self) -> None:
        self._woken.set()
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._supervise())

    async def _supervise(self) -> None:
        """What is known of each list stands while the prober is replaced."""
        while self._sessions or self._echoes:
            try:
                await self._run_process()
            except* (OSError, NetlinkError) as errors:
                cause = errors.exceptions[0]
                log.error("the prober failed and is started again: %s", cause)
                for _, answer in self._echoes.values():
                    if not answer.done():
                        answer.set_exception(Failure(f"the prober failed: {cause}"))
                await asyncio.sleep(_RESTART_SECONDS)

    async def _run_process(self) -> None:
        ours, theirs = socket.socketpair()
        with ours, theirs:
            command = sys.executable, "-P", "-m", "bgpsrte.oam"
            process = await asyncio.create_subprocess_exec(*command, stdin=theirs.fileno(), stdout=sys.stderr)
            try:
                theirs.close()
                ours.setblocking(False)
                async with asyncio.TaskGroup() as tasks:
                    reading = tasks.create_task(self._read(ours))
                    await self._write(ours)
                    reading.cancel()
            finally:
                with contextlib.suppress(ProcessLookupError):
                    process.kill()
                await process.wait()

    async def _read(self, channel: socket.socket) -> None:
        unread = bytearray()
        while received := await asyncio.get_running_loop().sock_recv(channel, 1 << 20):
            unread += received
            report = ProbeReport({}, {})
            for message in unframed(unread):
                response: Response = pickle.loads(message)
                if not report.failures.keys().isdisjoint(response.report.failures):
                    self._on_report(report)
                    report = ProbeReport({}, {})
                report.failures.update(response.report.failures)
                report.measurements.update(response.report.measurements)
                for number, delay in response.echoes.items():
                    if number in self._echoes and not (answer := self._echoes[number][1]).done():
                        answer.set_result(delay)
            self._on_report(report)
            await asyncio.sleep(0)
        raise ConnectionError("its process ended")

    async def _write(self, channel: socket.socket) -> None:
        """Returns once there has been nothing to probe for a while."""
        self._changes = dict(self._sessions)
        told, read_at, busy_at = None, 0.0, time.monotonic()
        while self._sessions or self._echoes or time.monotonic() < busy_at + _IDLE_SECONDS:
            self._woken.clear()
            changes, echoes, self._changes, self._new_echoes = self._changes, self._new_echoes, {}, {}
            paths = [*(each.path for each in changes.values() if each), *echoes.values()]
            needed = set[Neighbour]().union(*map(neighbours_of, paths))
            found = told
            if not told or time.monotonic() >= read_at + _REFRESH_SECONDS or needed - told.neighbours.keys():
                needed.update(*(neighbours_of(each.path) for each in self._sessions.values()))
                found = await asyncio.to_thread(_read_interfaces, needed, told.neighbours if told else {})
                read_at = time.monotonic()
            if changes or echoes or found != told:
                request, told = Request(None if found == told else found, changes, echoes), found
                await asyncio.get_running_loop().sock_sendall(channel, framed(request))
                busy_at = time.monotonic()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_REFRESH_SECONDS):
                    await self._woken.wait()


@with_iproute
def _read_interfaces(
    ip: IPRoute, needed: Collection[Neighbour], before: Mapping[Neighbour, bytes | None]
) -> Interfaces:
    """A neighbour that has fallen silent keeps its address, so that probes find it when it is back."""
    names = dict(socket.if_nameindex())
    by_family: dict[str, dict[int, IPAddress]] = {}
    for each in ip.addr("dump"):
        if each["scope"] == _GLOBAL_SCOPE and each["family"] in (socket.AF_INET, socket.AF_INET6):
            address = ip_address(each.get("local") or each.get("address"))
            by_family.setdefault(names.get(each["index"], ""), {}).setdefault(address.version, address)
    indexes = {name: index for index, name in names.items()}
    neighbours = {each: before.get(each) for each in needed}
    asked = [each for each in needed if each[0] in indexes]
    for attempt in range(_ARP_TRIES):
        for name, gateway in asked:
            if (found := _link_address(ip, indexes[name], gateway)) is not None:
                neighbours[name, gateway] = found
        if not (asked := [each for each in asked if neighbours[each] is None and each not in before]):
            break
        time.sleep(_ARP_SECONDS * 2**attempt)
    return Interfaces({name: tuple(each.values()) for name, each in by_family.items()}, neighbours)


def _link_address(ip: IPRoute, interface: int, gateway: IPAddress) -> bytes | None:
    """Has the kernel ask for it where needed, as a routed packet would."""
    key, state, address = {"ifindex": interface, "dst": str(gateway)}, NUD_NONE, None
    with contextlib.suppress(NetlinkError):  # There may be no entry.
        (entry,) = ip.neigh("get", **key)
        state, address = entry["state"], entry.get("lladdr")
    if state in (NUD_NONE, NUD_FAILED, NUD_STALE):
        with contextlib.suppress(NetlinkError):  # The link may have gone.
            ip.neigh("append", **key, flags=NTF_USE, state=0)
    if state in (NUD_NONE, NUD_FAILED, NUD_INCOMPLETE):
        return None
    try:
        return bytes.fromhex((address or "").replace(":", ""))
    except ValueError:
        return b""  # A tunnel's own remote address serves.
