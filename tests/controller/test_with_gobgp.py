import json
import shutil
import subprocess
from pathlib import Path

import pytest

from bgpsrte.events import SessionUp
from tests.speaker.harness import PEER, neighbor
from tests.support.bgp_peer import free_port
from tests.support.waiting import eventually

pytestmark = [pytest.mark.live, pytest.mark.skipif(not shutil.which("gobgpd"), reason="needs gobgpd")]

EXAMPLE = (Path(__file__).parents[2] / "exabgp-conf/announcements.yaml").read_text()
NEXT_HOP, COMMUNITIES, MP_REACH, EXTENDED_COMMUNITIES, TUNNEL = 3, 8, 14, 16, 23
FAMILIES = ("ipv4-unicast", "ipv6-unicast", "l3vpn-ipv4-unicast", "ipv4-srpolicy", "ipv6-srpolicy")


@pytest.fixture
def gobgp(tmp_path):
    """Its BGP port, and a function giving the UPDATEs that it has decoded and logged."""
    port, log = free_port(str(PEER)), tmp_path / "gobgpd.log"
    config = {
        "global": {
            "config": {"as": 65000, "router-id": "192.0.2.9", "port": port, "local-address-list": [str(PEER)]}
        },
        "neighbors": [
            {
                "config": {"neighbor-address": "127.0.0.1", "peer-as": 65000},
                "transport": {"config": {"passive-mode": True}},
                "afi-safis": [{"config": {"afi-safi-name": name}} for name in FAMILIES],
            }
        ],
    }
    (tmp_path / "gobgpd.json").write_text(json.dumps(config))
    command = ["gobgpd", "-t", "json", "-f", tmp_path / "gobgpd.json", "-l", "debug", "--pprof-disable"]
    with log.open("w") as output:
        process = subprocess.Popen(
            [*command, "--api-hosts", f"127.0.0.1:{free_port()}"], stdout=output, stderr=output
        )

    def updates():
        lines = [json.loads(line) for line in log.read_text().split("\n")[:-1] if line.startswith("{")]
        return [line for line in lines if line["msg"] == "received update"]

    yield port, updates
    process.kill()
    process.wait()


async def test_gobgp_reads_the_values_of_the_example(speaker, gobgp):
    port, updates = gobgp
    speaker.start(neighbor(port))
    await speaker.do(f"announce('a', {EXAMPLE!r})")
    await speaker.event(SessionUp)
    await eventually(lambda: len(updates()) >= 6)
    first, _, srv6, ipv4, ipv6, vpn = (
        {attribute["type"]: attribute for attribute in update["attributes"]} for update in updates()[:6]
    )
    [nlri] = first[MP_REACH]["value"]
    preference, binding, *lists, name = first[TUNNEL]["value"][0]["value"]
    assert (first[MP_REACH]["safi"], nlri["distinguisher"], nlri["color"]) == (73, 1, 100)
    assert first[EXTENDED_COMMUNITIES]["value"][0]["value"] == "192.0.2.1:0"
    assert (preference["preference"], binding["binding_sid"]) == (200, "24100")
    assert [(each["Weight"]["weight"], [s["label"] for s in each["Segments"]]) for each in lists] == [
        (1, [16002, 16004]),
        (3, [16003, 16004]),
    ]
    assert name["candidate_path_name"].startswith("low-latency")  # GoBGP 3.10 reads past its end.

    segments = srv6[TUNNEL]["value"][0]["value"][-1]["Segments"]
    assert [segment["sid"] for segment in segments] == ["2001:db8:2::1", "2001:db8:4::1"]
    assert srv6[COMMUNITIES]["communities"] == [0xFFFFFF02]

    assert [route[EXTENDED_COMMUNITIES]["value"][-1]["color"] for route in (ipv4, ipv6, vpn)] == [
        100,
        200,
        100,
    ]
    assert ipv4[NEXT_HOP]["nexthop"] == vpn[MP_REACH]["nexthop"] == "192.0.2.4"
    assert ipv6[MP_REACH]["value"] == [{"prefix": "2001:db8:100::/48"}]
    assert vpn[MP_REACH]["value"] == [
        {"prefix": "203.0.113.0/24", "labels": [30001], "rd": {"type": 0, "admin": 65000, "assigned": 1}}
    ]
