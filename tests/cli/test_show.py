import asyncio
import json
import os
import pty
import subprocess
import sys

import pytest
from click.testing import CliRunner

from bgpsrte.cli.client import Client
from bgpsrte.cli.main import main
from bgpsrte.cli.sources import Running, list_entries
from bgpsrte.cli.views import fib, peers, policies, routes, sids, topology
from bgpsrte.cli.views.output import write_json, write_lines
from bgpsrte.cli.views.replayed import Replayed
from bgpsrte.cli.views.source import AlikeEntry
from bgpsrte.engine.view import StateView
from bgpsrte.model.state.tree import State
from tests.support import link_state, networks
from tests.support.api import serving
from tests.support.daemon import BGPSRTE, bgpsrte
from tests.support.engine import key, policy, route
from tests.support.recorded import PCAPS

CAPTURE = ("--capture", str(PCAPS / "controller.pcap"))
CONFIG = (PCAPS / "vpn.config.yaml").read_text()


def gathered(source):
    views = [
        policies.gather(source, policies.PolicyFilter()),
        policies.gather(source, policies.PolicyFilter(*key(200, "2001:db8::4"))),
        routes.gather(source, routes.RouteFilter()),
        routes.gather(source, routes.RouteFilter(vrf="blue")),
        routes.gather(source, routes.RouteFilter("10.0.0.1")),
        peers.gather(source, None),
        fib.gather(source),
        sids.gather(source),
        topology.gather(source, None),
    ]
    return json.loads(json.dumps(views, default=list))


async def test_the_daemon_and_a_replay_give_the_same_views():
    async with serving(CONFIG) as site:
        site.send(
            *(link_state.announcement(*each) for each in link_state.advertisements(networks.network((1, 2))))
        )
        site.announce(
            policy([16002], bsid=24000, policy_name=b"{[gold"),
            policy(["2001:db8:4::1"], color=200, endpoint="2001:db8::4"),
            policy([16002], color=105, bgp={"targets": ("192.0.2.77:0",)}),
            route(),
            route("2001:db8:1::/48", rd="65000:1", label=80, targets=("65000:1",)),
        )
        await site.settled()
        live = await asyncio.to_thread(gathered, Running(Client(site.socket)))
        direct = Replayed(State(StateView(site.headend), site.dataplane, site.store.current.tree))
        assert live == await asyncio.to_thread(gathered, direct)
        assert live[0]["unusable"] and live[3]["routes"] and live[-1]["links"]


@pytest.mark.slow
async def test_a_long_list_is_limited_in_a_table_and_whole_in_json():
    async with serving() as site:
        site.announce_routes(2500)
        table = await site.cli("show", "routes")
        assert len(table.stdout.splitlines()) == 1001
        assert "only the first 1,000 routes" in table.stderr
        assert (
            len(json.loads((await site.cli("show", "routes", "--format", "json")).stdout)["routes"]) == 2500
        )
        assert "10.0.9.0/32" in (await site.cli("show", "routes", "10.0.9.0/32")).stdout
        assert "Route 10.0.9.0/32" in (await site.cli("explain", "10.0.9.0")).stdout


async def test_routes_that_are_alike_print_as_they_do_one_by_one(capsys):
    def printed(source):
        write_json(routes.gather(source, routes.RouteFilter()))
        write_lines(routes.lines(routes.gather(source, routes.RouteFilter(), brief=True)))
        write_lines(routes.lines(routes.gather(source, routes.RouteFilter(color=7), brief=True)))
        return capsys.readouterr().out

    async with serving() as site:
        site.announce(policy([16002]))
        for color in (100, 7):
            site.announce(
                route(*(f"10.{n >> 2}.{color}.{n % 4}" for n in range(750)), colors=[color], med=color)
            )
            site.announce(route(*(f"fd00:{n}:{color}::/48" for n in range(500)), colors=[color]))
        await site.settled()
        live = Running(Client(site.socket))
        paths = await asyncio.to_thread(list, routes.gather(live, routes.RouteFilter())["routes"])
        assert sum(isinstance(path, AlikeEntry) for path in paths) > 500
        direct = Replayed(State(StateView(site.headend), site.dataplane, site.store.current.tree))
        lines = (await asyncio.to_thread(printed, live)).splitlines()
        expected = printed(direct).splitlines()
    assert json.loads("".join(lines[:2502])) == json.loads("".join(expected[:2502]))
    assert lines[2502:] == expected[2502:] and len(lines) == 2502 + 2503 + 1252


def test_entries_that_end_alike_are_read_however_the_answer_is_split():
    endings = [{"a": ",\n}"}, {"a": [{"prefix": "::/0"}]}, {}]
    entries = [{"prefix": f"10.0.{n}.0/24"} | ending for n in range(4) for ending in endings]
    lines = [*map(json.dumps, entries), json.dumps(entries[1], indent=1), json.dumps(entries[0])]
    answer = ('{"m:list": [\n' + ",\n".join(lines) + "\n]}").encode()
    for size in (1, 7, 100, len(answer)):
        pieces = (answer[at : at + size] for at in range(0, len(answer), size))
        assert list(list_entries(pieces)) == [*entries, entries[1], entries[0]]


def test_entries_are_read_however_the_answer_is_split():
    entries = [{"name": 'é}{"[', "inner": [{"a": 1}]}, {"name": "b"}]
    answer = json.dumps({"m:list": entries}, ensure_ascii=False, indent=2).encode()
    for size in (1, 7, len(answer)):
        assert list(list_entries(answer[at : at + size] for at in range(0, len(answer), size))) == entries


@pytest.mark.parametrize(
    "words",
    [
        *(f"show {view}" for view in ("policies", "routes", "peers", "fib", "sids", "topology")),
        "explain 198.51.100.1",
        "explain --policy 200,2001:db8::4",
    ],
)
def test_every_view_has_json_and_says_that_reachability_is_assumed(words):
    plain, as_json = (
        CliRunner().invoke(main, [*words.split(), *CAPTURE, *more]) for more in ([], ["--format=json"])
    )
    assert (plain.exit_code, as_json.exit_code) == (0, 0)
    assert "assumed" in plain.output
    assert json.loads(as_json.stdout)["reachability-assumed"] is True


@pytest.mark.slow
def test_colour_is_only_for_a_terminal():
    assert "\x1b" not in bgpsrte("show", "policies", *CAPTURE).stdout
    ours, theirs = pty.openpty()
    with open(ours, "rb", buffering=0) as screen, open(theirs, "wb") as terminal:
        environment = os.environ | {"NO_COLOR": ""}
        subprocess.run([*BGPSRTE, "show", "policies", *CAPTURE], stdout=terminal, env=environment, check=True)
        assert b"\x1b[32mup" in screen.read(4096)


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        ("show policies --socket absent.sock", 1, "no daemon listens"),
        ("show policies --lenient", 2, "needs --capture"),
        ("show peers --capture a --socket b", 2, "either"),
        ("show routes 10.0.0.0/33", 2, "neither an IP prefix"),
        ("show policies --endpoint x", 2, "--endpoint"),
        ("explain", 2, "either"),
        ("explain 10.0.0.1 --policy 1,::", 2, "either"),
        ("explain --policy 100", 2, "COLOR,ENDPOINT"),
        ("explain --policy 4294967296,::", 2, "COLOR,ENDPOINT"),
    ],
)
def test_a_mistake_is_named(words, status, cause):
    done = CliRunner().invoke(main, words.split(), catch_exceptions=False)
    assert (done.exit_code, done.stdout) == (status, "")
    assert cause in done.stderr


def test_asking_the_daemon_loads_neither_the_engine_nor_libyang():
    code = "import sys, bgpsrte.cli.show; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.split()
    assert "bgpsrte.cli.show" in loaded
    assert not {"bgpsrte.engine.headend", "bgpsrte.model.libyang", "rich", "aiohttp"} & set(loaded)
