"""The random things that the soak does to a headend."""

from collections import Counter
from ipaddress import IPv4Address

from tests.soak.oracle import ANY_ENDPOINT, BEHIND, IMPLICIT_NULL, LINKS, Oracle, endpoint, first_sid, gateway
from tests.support.daemon import PEER
from tests.support.engine import policy, route, segments
from tests.support.kernel import has_segment_routing
from tests.support.router import BGP, Router, passive
from tests.support.waiting import wait_for

_SECOND_PEER = "127.0.0.3"
_PREFIXES = 1000
_PLUGIN_KILLS = 3
"""For one ExaBGP, which gives up on a plugin that keeps ending."""


class Storm(Router):
    def __init__(self, network, random):
        head, self._neighbour = network.node("head"), network.node("neighbour")
        super().__init__(head, exabgp_conf=passive() + passive(_SECOND_PEER))
        self.peers = [self.peer, self.speaker(_SECOND_PEER, router_id=IPv4Address("192.0.2.101"))]
        self.done = Counter()
        self._random, self._down, self._plugin_kills = random, {}, 0
        head.sysctl("net.ipv6.conf.all.keep_addr_on_down=1")
        if has_segment_routing():
            head.sysctl("net.mpls.platform_labels=20000")
        for link in LINKS:
            network.link(head, self._neighbour, link)
        self._lay_routes()

    def expected(self):
        tables = [peer.announcements for peer in self.peers]
        return Oracle(tables, set(LINKS) - self._down.keys(), has_segment_routing()).forwarding()

    def act(self):
        weights = {
            self.announce_routes: 30,
            self.announce_policy: 25,
            self.withdraw: 25,
            self.query: 8,
            self.flap_link: 6,
            self.reset_session: 1,
        }
        (action,) = self._random.choices(list(weights), list(weights.values()))
        self.done[action.__name__] += 1
        action()

    def announce_routes(self):
        pick, (peer, preference, version) = self._random, self._sender()
        form = "100.{}.{}.0/24" if version == 4 else "2001:db8:{:x}:{:x}::/64"
        numbers = pick.sample(range(_PREFIXES), pick.randint(1, 60))
        prefixes = [form.format(64 + number // 256, number % 256) for number in numbers]
        colors = pick.sample(self._colors(version), pick.randint(0, 2))
        colors = [(color, pick.choice((0, ANY_ENDPOINT))) for color in colors]
        peer.announce(
            route(*prefixes, colors=colors, next_hop=self._endpoint(version), local_pref=preference)
        )

    def announce_policy(self):
        pick, (peer, preference, version) = self._random, self._sender()
        colors = self._colors(version)
        color, distinguisher = pick.choice(colors), pick.randint(1, 3)

        def sids():
            last = pick.randint(
                100, 109
            )  # Few, so that the decoder's bounded caches are soon as full as they get.
            pushed = [first_sid(version, pick.choice(LINKS)), last if version == 4 else f"fc01::{last}"]
            return pushed if pick.random() < 0.5 else [IMPLICIT_NULL]

        # A path keeps to one data plane, and implicit null is a label.
        lists = [sids() for _ in range(pick.randint(1, 2) if version == 4 else 1)]
        announcement = policy(
            *(segments(*each, weight=pick.randint(1, 4)) for each in lists),
            color=color,
            endpoint=self._endpoint(version),
            distinguisher=distinguisher,
            preference=10 * pick.randint(1, 20) + distinguisher,
            bgp={"local_pref": preference},
            **({"drop_upon_invalid": True} if color == colors[0] else {}),
        )
        peer.announce(announcement)

    def withdraw(self):
        peer = self._random.choice(self.peers)
        held = peer.announcements
        peer.withdraw(*self._random.sample(held, len(held) // 25))

    def query(self):
        pick, client = self._random, self.daemon.client
        if pick.random() < 0.15:
            commands = ("show", "policies"), ("show", "fib"), ("get", "//policy[oper-state='UP']/color")
            self.daemon.cli(*pick.choice(commands))
        else:
            path = pick.choice(
                ["ietf-routing:routing/ietf-sr-policy:segment-routing", f"{BGP}/neighbors", "bgpsrte:status"]
            )
            list(client.stream(path, pick.choice(["json", "xml"])))

    def flap_link(self):
        """Takes a link down at either end, or brings one back."""
        if self._down and self._random.random() < 0.6:
            link = self._random.choice(sorted(self._down))
        else:
            link = self._random.choice(LINKS)
        if end := self._down.pop(link, None):
            end.ip(f"link set eth{link} up")
            wait_for(lambda: self.node.show(f"link show eth{link}")[0]["operstate"] == "UP", "a carrier")
            self._lay_routes()
        else:
            self._down[link] = self._random.choice([self.node, self._neighbour])
            self._down[link].ip(f"link set eth{link} down")

    def reset_session(self):
        peer = self._random.choice(self.peers)
        peer.forget(*peer.announcements[::4])
        peer.synchronise()

    def crash(self):
        """Kills with UPDATEs under way, and the peers lose some routes before the headend is back."""
        choices = [("exabgp",), ("exabgp", "plugin"), *[("plugin",)] * (self._plugin_kills < _PLUGIN_KILLS)]
        victims = self._random.choice(choices)
        self.done[f"kill {' and '.join(victims)}"] += 1
        for _ in range(5):
            self.announce_routes()
        self.kill(*victims)
        self._plugin_kills = 0 if "exabgp" in victims else self._plugin_kills + 1
        if "exabgp" in victims:
            self.daemon.start()
        for peer in self.peers:
            peer.forget(*peer.announcements[::7])
            if "exabgp" in victims:
                peer.synchronise()
            else:
                peer.await_refresh()
                peer.begin_refresh()
                peer.end_refresh()

    def _sender(self):
        peer = self._random.choice(self.peers)
        return peer, 200 if peer.address == PEER else 100, self._random.choice((4, 6))

    def _colors(self, version):
        """The first drops upon invalid."""
        return range(10 * version, 10 * version + 4)

    def _endpoint(self, version):
        return endpoint(version, self._random.choice(list(BEHIND)))

    def _lay_routes(self):
        """As an IGP would, since the kernel deletes the routes of a link that is set down."""
        up = [link for link in LINKS if link not in self._down]
        self.node.ip(
            *(
                f"route replace {endpoint(version, number)} {hops}"
                for version in (4, 6)
                for number, links in BEHIND.items()
                if (hops := " ".join(f"nexthop via {gateway(version, n)}" for n in links if n in up))
            ),
            *(f"route replace {first_sid(6, link)} via {gateway(6, link)}" for link in up),
        )
        if has_segment_routing():
            swaps = (
                f"route replace {first_sid(4, n)} as {first_sid(4, n)} via inet {gateway(4, n)}" for n in up
            )
            self.node.ip(*swaps, family="mpls")
