"""Faults, each injected into a real kernel, and restarts."""

import gc
import socket
from ipaddress import IPv4Address

import pytest

from bgpsrte.dataplane.interface import KernelState
from bgpsrte.dataplane.linux import route_table
from bgpsrte.dataplane.linux.netlink import Netlink
from bgpsrte.dataplane.linux.route import RouteTemplate, dump_routes
from bgpsrte.engine.forwarding import Changes
from bgpsrte.wire.family import Afi
from tests.dataplane.rig import METRIC, PROTOCOL, ipv4, ipv6, place, routes, via
from tests.support.waiting import eventually

A, B, A6 = via("10.0.1.2"), via("10.0.2.2"), via("fd00:1::2")
NET, OTHER, NET6 = "198.51.100.0/24", "203.0.113.0/24", "2001:db8::/32"
WHOLE = {NET: {"10.0.1.2": 1}, OTHER: {"10.0.1.2": 1, "10.0.2.2": 1}, NET6: {"fd00:1::2": 1}}
WANTED = ipv4(1, A), ipv4(2, A, B), ipv6(3, A6), routes(1, NET), routes(2, OTHER), routes(3, NET6)


@pytest.fixture
async def rig(rig):
    await rig.apply(*WANTED)
    return rig


async def repaired(rig):
    async def whole():
        await rig.dataplane.flush()
        return rig.forwarding() == WHOLE and len(rig.nexthops()) == 6

    await eventually(whole)


@pytest.mark.parametrize("end", ["peer", "head"])
async def test_a_lost_link_is_reported_and_its_return_restores_all(rig, end):
    getattr(rig, end).ip("link set eth1 down")
    await eventually(lambda: rig.faults and rig.faults[-1].groups.keys() == {1, 2, 3})
    assert rig.forwarding() == {OTHER: {"10.0.2.2": 1}}
    status = rig.dataplane.route_status(*place(NET))
    assert status.state is KernelState.REFUSED
    assert "10.0.1.2" in status.cause.text
    getattr(rig, end).ip("link set eth1 up")
    await repaired(rig)
    await eventually(lambda: not rig.faults[-1].groups)
    assert rig.dataplane.route_status(*place(NET)).state is KernelState.PROGRAMMED


async def test_a_flap_that_is_over_before_we_hear_of_it_is_repaired(rig):
    rig.head.ip("link set eth1 down", "link set eth1 up")
    await eventually(lambda: rig.dataplane.statistics().reconciliations)
    await repaired(rig)


async def test_a_new_path_brings_back_the_routes_that_went_with_the_link(rig):
    rig.head.ip("link set eth1 down")
    await rig.apply(ipv4(1, B))
    assert rig.forwarding()[NET] == {"10.0.2.2": 1}
    assert rig.dataplane.group_status(1).state is KernelState.PROGRAMMED


@pytest.mark.parametrize(
    "command",
    [
        f"route delete {NET}",
        f"route delete {NET6}",
        "nexthop delete id {group}",
        "nexthop delete id {member}",
        "nexthop replace id {group} group {member},9 type resilient",
        f"nexthop flush protocol {PROTOCOL}",
        f"nexthop replace id {{member}} via 10.0.2.9 dev eth2 protocol {PROTOCOL}",
        f"route replace {NET} via 10.0.2.9 metric {METRIC} protocol {PROTOCOL}",
    ],
)
async def test_what_is_deleted_or_altered_from_outside_is_put_back(rig, command):
    group = rig.dataplane.group_status(1).nexthop_id
    writes = rig.dataplane.statistics().writes
    rig.head.ip(command.format(group=group, member=rig.nexthops()[group]["group"][0]["id"]))
    await eventually(lambda: rig.dataplane.statistics().writes > writes)
    await repaired(rig)


async def test_a_group_id_that_another_took_over_is_left_to_it(rig):
    group = rig.dataplane.group_status(1).nexthop_id
    rig.head.ip(f"nexthop delete id {group}", "nexthop add id 5 dev eth2", f"nexthop add id {group} group 5")
    await eventually(lambda: rig.dataplane.group_status(1).nexthop_id not in (group, None))
    await repaired(rig)
    assert rig.head.show(f"nexthop show id {group}")[0]["group"] == [{"id": 5}]


async def test_an_overrun_loses_neither_our_entries_nor_the_underlay(rig, caplog):
    rig.dataplane.monitor.netlink.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    flood = [f"route add 100.64.{n}.0/24 via 10.0.2.9" for n in range(200)]
    rig.head.ip(*flood, "route delete 100.64.0.0/24", f"route delete {NET}")
    await repaired(rig)
    underlay = rig.dataplane.underlay
    await eventually(lambda: underlay.route(IPv4Address("100.64.199.1")))
    assert not underlay.route(IPv4Address("100.64.0.1"))
    assert "notifications were lost" in caplog.text


async def test_a_refused_write_is_shown_and_tried_again(rig):
    # An IPv6 gateway needs IPv6 on the link, and no notification that we follow tells of its return.
    rig.head.sysctl("net.ipv6.conf.eth2.disable_ipv6=1")
    await rig.apply(ipv4(4, via("fd00:2::2")), routes(4, "192.0.2.0/24"))
    status = rig.dataplane.route_status(*place("192.0.2.0/24"))
    assert status.state is KernelState.REFUSED
    assert "IPv6 is disabled" in status.cause.text
    assert rig.faults[-1].groups == {4: status.cause}
    assert await rig.dataplane.verify(*place("192.0.2.0/24")) == (False, "no route")
    await eventually(lambda: rig.dataplane.statistics().kernel_errors >= 3)
    await eventually(lambda: rig.dataplane._writer._delay in (1, 2, 4, 8, 16))
    rig.head.sysctl("net.ipv6.conf.eth2.disable_ipv6=0")
    await eventually(lambda: not rig.faults[-1].groups)
    assert rig.dataplane._writer._delay == 0.25
    assert rig.forwarding()["192.0.2.0/24"] == {"fd00:2::2": 1}


async def test_released_groups_leave_nothing_in_memory(rig):
    def templates():
        return sum(isinstance(each, RouteTemplate) for each in gc.get_objects())

    counts = []
    for _ in range(20):
        await rig.apply(ipv4(9, A), routes(9, "192.0.2.0/24"))
        await rig.apply(routes(None, "192.0.2.0/24"), released=[9])
        counts.append(templates())
    assert counts[-1] <= counts[0]


async def test_a_failing_socket_loses_no_change(rig, monkeypatch, caplog):
    def fail(*_):
        raise OSError("no memory")

    with monkeypatch.context() as patch:
        patch.setattr(Netlink, "write", fail)
        await rig.apply(ipv4(1, B), routes(None, OTHER), routes(1, "192.0.2.0/24"), released=[2])
    assert "no memory" in caplog.text
    assert rig.dataplane.route_status(*place("192.0.2.0/24")).state is KernelState.PENDING
    await rig.dataplane.flush()
    assert rig.forwarding() == {NET: {"10.0.2.2": 1}, "192.0.2.0/24": {"10.0.2.2": 1}, NET6: WHOLE[NET6]}
    assert len(rig.nexthops()) == 4


async def test_an_earlier_runs_entries_stay_untouched_until_convergence(rig):
    await rig.restart()
    await rig.apply(ipv4(7, B), routes(7, NET))
    assert rig.forwarding() == WHOLE
    assert rig.dataplane.statistics().holding
    assert rig.dataplane.route_status(*place(NET)).state is KernelState.PENDING
    rig.dataplane.converged()
    await rig.dataplane.flush()
    assert rig.forwarding() == {NET: {"10.0.2.2": 1}}
    assert len(rig.nexthops()) == 2
    assert rig.dataplane.route_status(*place(NET)).state is KernelState.PROGRAMMED


async def test_a_restart_into_the_same_state_writes_nothing(rig):
    await rig.restart()
    await rig.apply(*WANTED)
    rig.dataplane.converged()
    await repaired(rig)
    assert rig.dataplane.statistics().writes == 0
    await rig.apply(ipv4(1, B))
    assert rig.forwarding() == WHOLE | {NET: {"10.0.2.2": 1}}


async def test_a_route_that_the_kernel_lists_twice_is_kept(rig, monkeypatch):
    """An IPv6 dump goes on by position, so a route that is added before that point makes it repeat one."""
    listed = []

    def disturbed(netlink, afi, protocol):
        for number, body in enumerate(dump_routes(netlink, afi, protocol)):
            if afi is Afi.IPV6 and not number:
                rig.head.ip("route add 2001::1 dev lo")
            listed.append(body)
            yield body

    many = routes(3, *(f"2001:db8:1:{number:x}::/64" for number in range(3000)))
    await rig.apply(many)
    await rig.restart()
    await rig.apply(*WANTED, many)
    monkeypatch.setattr(route_table, "dump_routes", disturbed)
    rig.dataplane.converged()
    await rig.dataplane.flush()
    if len(listed) == len(set(listed)):
        pytest.skip("this kernel repeats no route")
    assert len(rig.routes()) == 3000 + len(WHOLE)


async def test_a_restart_mends_what_a_kill_in_mid_batch_left(rig):
    second = rig.dataplane.group_status(2).nexthop_id
    await rig.dataplane.stop(keep=True)
    rig.head.ip(
        f"route append {NET} nhid {second} metric {METRIC} proto {PROTOCOL}",
        f"route add {OTHER} nhid {second} metric 7 proto {PROTOCOL}",
        f"route delete {NET6}",
        f"nexthop add id 9 via 10.0.2.9 dev eth2 proto {PROTOCOL}",
    )
    await rig.start()
    rig.dataplane.apply(Changes(groups=list(WANTED[:3]), routes=list(WANTED[3:])))
    rig.dataplane.converged()
    await repaired(rig)


async def test_stopping_before_convergence_removes_the_earlier_runs_entries(rig):
    await rig.restart()
    await rig.dataplane.stop(keep=False)
    assert (rig.routes(), rig.nexthops()) == ([], {})
