"""Plain routes and groups, on any kernel, checked against iproute2 and the wire."""

import asyncio
import random
from collections import Counter
from ipaddress import ip_address, ip_network

import pytest

from bgpsrte.dataplane.interface import KernelState
from bgpsrte.dataplane.linux.group_table import id_range
from bgpsrte.engine.forwarding import Changes, Member
from tests.dataplane.rig import METRIC, PROTOCOL, ipv4, ipv6, place, routes, via
from tests.support.packets import Capture, send_flows
from tests.support.waiting import eventually

A, B = via("10.0.1.2"), via("10.0.2.2")
A6, B6 = via("fd00:1::2"), via("fd00:2::2")
NET, NET6 = "198.51.100.0/24", "2001:db8::/32"


def many(count):
    return [f"100.{n >> 16}.{n >> 8 & 255}.{n & 255}" for n in range(count)]


async def test_routes_of_both_families_carry_our_protocol_and_metric(rig):
    await rig.apply(ipv4(1, A), ipv6(2, B6), routes(1, NET, "0.0.0.0/0", "203.0.113.7"), routes(2, NET6))
    assert rig.forwarding() == {
        "default": {"10.0.1.2": 1},
        NET: {"10.0.1.2": 1},
        "203.0.113.7": {"10.0.1.2": 1},
        NET6: {"fd00:2::2": 1},
    }
    assert {route["metric"] for route in rig.routes()} == {METRIC}
    assert rig.dataplane.route_status(*place(NET6)) == (
        KernelState.PROGRAMMED,
        None,
        rig.routes()[-1]["nhid"],
    )


@pytest.mark.parametrize(
    ("group", "members", "address", "bits"),
    [(ipv4, (A, B), "203.97.113.77", 32), (ipv6, (A6, B6), "2001:db8:a1b2:c3d4:e5f6:1728:394a:5b6d", 128)],
)
async def test_each_prefix_of_a_round_gets_its_own_length_and_group(rig, group, members, address, bits):
    prefixes = [str(ip_network((address, length), strict=False)) for length in range(1, bits)]
    steps = (routes(1 + at % 2, *prefixes[at::7]) for at in range(7))
    await rig.apply(group(1, members[0]), group(2, members[1]), *steps)
    assert rig.forwarding() == {it: {str(members[at % 7 % 2].gateway): 1} for at, it in enumerate(prefixes)}


async def test_ipv4_goes_over_an_ipv6_gateway(rig):
    await rig.apply(ipv4(1, B6), routes(1, NET))
    with Capture(rig.peer) as capture:
        send_flows(rig.head, "198.51.100.1")
        assert capture.take(1)[0].interface == "eth2"


async def test_a_gateway_without_an_interface_is_found_on_its_connected_network(rig):
    await rig.apply(ipv4(1, Member(1, ip_address("10.0.2.2"), None)), routes(1, NET))
    assert [each["dev"] for each in rig.nexthops().values() if "dev" in each] == ["eth2"]


async def test_weights_split_flows(rig):
    await rig.apply(ipv4(1, A._replace(weight=1000), B._replace(weight=3000)), routes(1, NET))
    assert rig.forwarding() == {NET: {"10.0.1.2": 1, "10.0.2.2": 3}}
    with Capture(rig.peer) as capture:
        for host in range(1, 11):
            send_flows(rig.head, f"198.51.100.{host}", 100)
        shares = Counter(packet.interface for packet in capture.take(1000))
    assert 170 < shares["eth1"] < 330


async def test_a_new_path_or_a_drop_rewrites_no_route(rig):
    await rig.apply(ipv4(1, A), ipv6(2, A6), routes(1, *many(100)), routes(2, NET6))
    before, writes = [route["nhid"] for route in rig.routes()], rig.dataplane.statistics().writes
    await rig.apply(ipv4(1), ipv6(2))
    assert all(paths == {"discard": 1} for paths in rig.forwarding().values())
    await rig.apply(ipv4(1, B), ipv6(2, B6))
    assert rig.forwarding()[NET6] == {"fd00:2::2": 1}
    assert [route["nhid"] for route in rig.routes()] == before
    # Each of four changes makes a nexthop, replaces the group and deletes a nexthop. The idle member
    # of each family goes and returns.
    assert rig.dataplane.statistics().writes - writes == 12 + 4


async def test_a_prefix_moves_between_groups_and_leaves_nothing_behind(rig):
    await rig.apply(ipv4(1, A), ipv6(2, A6), routes(1, NET), routes(2, NET6))
    await rig.apply(ipv4(3, B), ipv6(4, B6), routes(3, NET), routes(4, NET6), released=[1, 2])
    assert rig.forwarding() == {NET: {"10.0.2.2": 1}, NET6: {"fd00:2::2": 1}}
    assert len(rig.nexthops()) == 4
    await rig.apply(routes(None, NET), routes(None, NET6), released=[3, 4])
    assert (rig.routes(), rig.nexthops()) == ([], {})


async def test_saying_what_already_holds_writes_nothing(rig):
    await rig.apply(ipv4(1, A), routes(1, NET))
    writes = rig.dataplane.statistics().writes
    await rig.apply(ipv4(1, A), routes(1, NET), routes(None, "203.0.113.0/24"))
    assert rig.dataplane.statistics().writes == writes


async def test_any_run_of_changes_ends_in_the_last_state(rig):
    chance, prefixes, wanted, members = random.Random(1), many(40), {}, {}
    for _ in range(2000):
        group, moved = chance.choice([None, 1, 2, 3, 4]), chance.sample(prefixes, 12)
        changes = Changes(routes=[routes(group, *moved)])
        if group and (group not in members or chance.random() < 0.2):
            members[group] = chance.sample([A, B, A6], chance.randrange(3))
            changes.groups.append(ipv4(group, *members[group]))
        wanted.update(dict.fromkeys(moved, group))
        for unused in members.keys() - wanted.values():
            changes.released.append(unused)
            del members[unused]
        rig.dataplane.apply(changes)
        if chance.random() < 0.1:
            await asyncio.sleep(0)
    await rig.dataplane.flush()
    assert rig.forwarding() == {
        prefix: {str(member.gateway): 1 for member in members[group]} or {"discard": 1}
        for prefix, group in wanted.items()
        if group
    }
    used = {member for each in members.values() for member in each or [None]}
    assert len(rig.nexthops()) == len(members) + len(used)
    assert rig.dataplane.statistics().kernel_errors == 0


async def test_draining_keeps_the_queue_bounded(rig):
    await rig.apply(ipv4(1, A))
    for block in range(3):
        prefixes = [bytes((32, 100, block)) + n.to_bytes(2) for n in range(1 << 16)]
        rig.dataplane.apply(Changes(routes=[routes(1, NET)._replace(prefixes=prefixes)]))
        await rig.dataplane.drain()
        assert rig.dataplane.statistics().queue_depth <= 3 << 16
    await rig.dataplane.flush()
    assert rig.dataplane.statistics().queue_depth == 0
    assert (await rig.dataplane.verify(*place("100.2.255.255/32"))).agrees
    assert rig.dataplane.statistics().reconciliations == 0


@pytest.mark.parametrize(("prefix", "group"), [(NET, ipv4), (NET6, ipv6)])
async def test_anothers_route_of_the_same_metric_is_never_touched(rig, prefix, group):
    gateway = "10.0.1.9" if group is ipv4 else "fd00:1::9"
    rig.head.ip(f"route add {prefix} via {gateway} metric {METRIC} proto bird")
    await rig.apply(group(1, A6), routes(1, prefix))
    await rig.apply(group(2, B6), routes(2, prefix), released=[1])
    verdict = await rig.dataplane.verify(*place(prefix))
    assert not verdict.agrees
    assert gateway in verdict.holds
    await rig.apply(routes(None, prefix), released=[2])
    await rig.dataplane.stop(keep=False)
    family = "-4" if group is ipv4 else "-6"
    assert [route["gateway"] for route in rig.head.show(f"{family} route show {prefix}")] == [gateway]


async def test_anothers_nexthop_id_is_passed_over(rig):
    taken = id_range(PROTOCOL)[1:4]
    rig.head.ip(*(f"nexthop add id {each} via 10.0.1.9 dev eth1 proto static" for each in taken))
    await rig.apply(ipv4(1, A), routes(1, NET))
    assert rig.forwarding() == {NET: {"10.0.1.2": 1}}
    await rig.dataplane.stop(keep=False)
    assert [(each["id"], each["gateway"]) for each in rig.head.show("nexthop")] == [
        (each, "10.0.1.9") for each in taken
    ]


async def test_a_connected_network_is_never_shadowed(rig):
    await rig.apply(ipv6(1, A6), routes(1, "fd00:2::/64", "fd00:3::/64"))
    assert list(rig.forwarding()) == ["fd00:3::/64"]
    assert "connected" in rig.dataplane.route_status(*place("fd00:2::/64")).cause.text
    rig.head.ip("address add fd00:3::1/64 dev eth2", "address delete fd00:2::1/64 dev eth2")
    await eventually(lambda: list(rig.forwarding()) == ["fd00:2::/64"])


async def test_verify_tells_what_the_kernel_holds(rig):
    halves = "198.51.100.0/25", "198.51.100.128/25"
    await rig.apply(ipv4(1, A, B), ipv4(2), ipv6(3, A6), ipv6(4))
    await rig.apply(routes(1, NET), routes(2, *halves), routes(3, NET6), routes(4, "2001:db9::/32"))
    await rig.apply(routes(1, "203.0.113.0/24", table=1000))
    verify, group = rig.dataplane.verify, rig.dataplane.group_status(1).nexthop_id
    holds = f"nexthop group {group}: via 10.0.1.2 weight 1; via 10.0.2.2 weight 1"
    assert await verify(*place(NET)) == (True, holds)
    assert await verify(*place("203.0.113.0/24", 1000)) == (True, holds)
    assert await verify(*place("203.0.113.0/24")) == (True, "no route")
    assert (await verify(*place(NET6))).agrees
    for discarded in halves[0], "2001:db9::/32":
        verdict = await verify(*place(discarded))
        assert verdict.agrees
        assert verdict.holds.endswith("discard")


async def test_stopping_removes_our_entries_only(rig):
    rig.head.ip(f"route add {NET} via 10.0.1.9 metric 100 proto bird")
    groups = [ipv4(number, A) for number in range(50)]
    await rig.apply(*groups, *(routes(n, prefix) for n, prefix in enumerate([NET, *many(49)])))
    await rig.apply(ipv6(50, A6), routes(50, NET6))
    await rig.dataplane.stop(keep=False)
    assert (rig.routes(), rig.nexthops()) == ([], {})
    assert len(rig.head.show(f"route show {NET}")) == 1


@pytest.mark.parametrize("table", [254, 1000])
@pytest.mark.parametrize(("prefix", "gateway"), [("0.0.0.0/0", "10.0.2.9"), (NET6, "fd00:2::9")])
async def test_a_route_that_anothers_goes_before_is_not_shown_as_programmed(rig, prefix, gateway, table):
    at, theirs = place(prefix, table), f"{prefix} via {gateway} table {table} proto bird"

    async def comes_to(cause):
        await eventually(lambda: str(rig.dataplane.route_status(*at).cause) == str(cause))
        assert rig.dataplane.route_status(*at).state is (
            KernelState.REFUSED if cause else KernelState.PROGRAMMED
        )
        assert (await rig.dataplane.verify(*at)).agrees == (not cause)

    rig.head.ip(f"route add {theirs} metric 20", f"route add {theirs} metric 5")
    await rig.restart()
    await rig.apply((ipv6 if prefix == NET6 else ipv4)(1, A6), routes(1, prefix, table=table))
    await comes_to("a route of protocol 12, metric 5 goes before it")
    rig.head.ip(f"route delete {theirs} metric 5")
    await comes_to(None)
    rig.head.ip(f"route add {theirs} metric 6")
    await comes_to("a route of protocol 12, metric 6 goes before it")


@pytest.mark.parametrize("ignored", [0, 1])
@pytest.mark.parametrize(("prefix", "gateway", "version"), [(NET, "10.0.2.9", 4), (NET6, "fd00:2::9", 6)])
async def test_anothers_route_without_a_carrier_goes_first_unless_ignored(
    rig, prefix, gateway, version, ignored
):
    rig.head.sysctl(f"net.ipv{version}.conf.all.ignore_routes_with_linkdown={ignored}")
    rig.head.ip(f"route add {prefix} via {gateway} metric 5")
    rig.peer.ip("link set eth2 down")
    await rig.apply((ipv4 if version == 4 else ipv6)(1, A6), routes(1, prefix))
    await eventually(lambda: not rig.dataplane.underlay.route(ip_address(gateway)))
    assert (await rig.dataplane.verify(*place(prefix))).agrees == bool(ignored)
    state = rig.dataplane.route_status(*place(prefix)).state
    assert state is (KernelState.PROGRAMMED if ignored else KernelState.REFUSED)


@pytest.mark.parametrize(("prefix", "own"), [(NET, "10.0.1.1/32"), (NET6, "fd00:1::1/128")])
async def test_verify_notices_a_rule_an_own_address_and_anothers_discard(rig, prefix, own):
    group, family = (ipv4, "inet") if prefix == NET else (ipv6, "inet6")
    await rig.apply(group(1, A6), routes(1, prefix, own))
    assert rig.dataplane.route_status(*place(own)).state is KernelState.REFUSED
    assert not (await rig.dataplane.verify(*place(own))).agrees

    rig.head.ip("route add default dev eth2 table 7", f"rule add to {prefix} table 7", family=family)
    verdict = await rig.dataplane.verify(*place(prefix))
    assert verdict == (False, "no route in use: the kernel takes one from table 7")

    await rig.apply(group(1))
    rig.head.ip(f"rule delete to {prefix} table 7", f"route add blackhole {prefix} metric 5", family=family)
    await eventually(lambda: rig.dataplane.route_status(*place(prefix)).cause)
    assert "metric 5" in (await rig.dataplane.verify(*place(prefix))).holds
