"""What probes show decides which lists are valid. tests/oam has the probes themselves."""

import pytest

from bgpsrte.engine.policy.notices import LivenessChange
from bgpsrte.engine.probing import Measurement, ProbeReport, Timing
from bgpsrte.engine.reasons import Reason, ReasonCode
from bgpsrte.model.config.load import from_tree
from bgpsrte.model.notifications import notification
from tests.support.engine import ENDPOINT, Lab, Underlay, policy, route
from tests.support.yang import found, state_of, validated_notification

A, B, C, D = 16001, 16002, 16003, 16004


def path(preference, *labels, **more):
    return policy(*([label] for label in labels), preference=preference, distinguisher=preference, **more)


class Probed(Lab):
    def __init__(self, **settings):
        super().__init__(underlay=Underlay())
        self.underlay.add_route(ENDPOINT, "10.0.1.2")
        for label in A, B, C, D:
            self.underlay.add_label(label, "10.0.1.2")
        self.headend.liveness.available = True
        self.set(**{"enabled": True} | settings)
        self.announce(route())

    def set(self, **settings):
        self.configure(from_tree({"bgpsrte:headend": {"liveness": settings}}, "test").values)

    @property
    def probed(self):
        """As the prober has them. Nothing takes the changes here, so they add up."""
        changes = self.headend.liveness.changes.items()
        return {each.path.members[0].labels[0]: (number, each.timing) for number, each in changes if each}

    def report(self, cause, labels):
        numbers = [self.probed[label][0] for label in labels]
        measured = dict.fromkeys(numbers, Measurement(200, 1, 0.01, 900, 800, 1500, 40))
        self.headend.set_probe_results(
            ProbeReport(dict.fromkeys(numbers, cause and Reason(ReasonCode.PROBES_LOST, cause)), measured),
            self.now,
        )
        self.settle()

    def alive(self, *labels):
        self.report(None, labels)

    def dead(self, *labels):
        self.report("3 probes in a row did not return", labels)


@pytest.fixture
def lab():
    return Probed()


def test_it_is_off_by_default():
    lab = Probed(enabled=False)
    lab.announce(path(200, A))
    assert (lab.probed, lab.pushed()) == ({}, [[A]])


@pytest.mark.parametrize(("drops", "last"), [(False, [[]]), (True, [])])
def test_a_dead_lists_share_goes_to_the_others_then_the_next_path_then_the_fall_back(lab, drops, last):
    lab.announce(path(200, A, B, drop_upon_invalid=drops), path(100, C))
    lab.alive(A, B, C)
    for label, pushed in (A, [[B]]), (B, [[C]]), (C, last):
        lab.dead(label)
        assert lab.pushed() == pushed


def test_the_active_path_its_standby_and_the_dead_ones_above_are_probed(lab):
    lab.announce(path(400, A), path(300, B), path(200, C), path(100, D))
    assert lab.probed.keys() == {A, B}
    lab.dead(A)
    assert lab.probed.keys() == {A, B, C}
    lab.withdraw(path(400, A), path(300, B), path(200, C), path(100, D))
    assert (lab.probed, lab.headend.liveness.by_policy) == ({}, {})


def test_a_list_that_is_not_yet_proven_carries_traffic_that_has_no_live_one(lab):
    lab.announce(path(200, A, B))
    lab.alive(A)
    assert lab.pushed() == [[A], [B]]


@pytest.mark.parametrize(("newer", "proven"), [(path(300, B), [[B]]), (path(200, A, B), [[A], [B]])])
def test_a_list_must_prove_itself_before_it_takes_traffic_from_a_live_one(lab, newer, proven):
    lab.announce(path(200, A))
    lab.alive(A)
    lab.announce(newer)
    lab.wait(3600)
    assert lab.pushed() == [[A]]
    lab.alive(B)
    assert lab.pushed() == proven


def seconds_until_restored(lab):
    lab.dead(A)
    lab.alive(A)
    began = lab.now
    while lab.pushed() != [[A]]:
        lab.wait(1)
    return lab.now - began


def test_the_wait_doubles_while_a_list_flaps(lab):
    lab.announce(path(200, A), path(100, B))
    lab.alive(A, B)
    assert [seconds_until_restored(lab) for _ in range(7)] == [10, 20, 40, 80, 160, 320, 320]
    lab.wait(120)
    assert seconds_until_restored(lab) == 10


def test_a_failure_during_the_wait_starts_it_again(lab):
    lab.announce(path(200, A), path(100, B))
    lab.dead(A)
    lab.alive(A, B)
    lab.wait(9)
    assert seconds_until_restored(lab) == 10


def test_a_dead_list_stays_dead_while_its_first_sid_comes_and_goes(lab):
    lab.announce(path(200, A))
    lab.dead(A)
    for gateways in (), ("10.0.1.2",):
        lab.underlay.add_label(A, *gateways)
        lab.underlay_changed()
        assert not lab.policy().up


def test_a_policys_settings_override_its_colours_and_those_the_general_ones():
    lab = Probed(
        enabled=False,
        multiplier=4,
        color=[{"color": 100, "enabled": True, "interval": 50}],
        policy=[{"color": 100, "endpoint": "192.0.2.5", "multiplier": 2}],
    )
    lab.announce(path(200, A), path(200, B, endpoint="192.0.2.5"), path(200, C, color=200))
    assert {label: timing for label, (_, timing) in lab.probed.items()} == {
        A: Timing(50, 4),
        B: Timing(50, 2),
    }


def test_the_state_has_measurements_and_the_backup(lab):
    lab.announce(path(200, A, B), path(100, C))
    lab.alive(A, B)
    assert found(state_of(lab).as_dict(), "is-protected") == [False, False]
    lab.alive(C)
    tree = state_of(lab).as_dict()
    leaves = "path-id", "is-protected", "is-pure-backup", "backup-path-id"
    assert [tuple(map(each.get, leaves)) for each in found(tree, "forwarding-path")] == [
        (1, True, False, 3),
        (2, True, False, 3),
        (3, False, True, None),
    ]
    measured = found(tree, "segment-list/liveness")[0]
    assert [measured[leaf] for leaf in ("state", "delay", "jitter", "loss")] == ["up", 900, 40, "1.0"]


def test_a_change_is_a_notification_with_its_cause(lab):
    lab.announce(path(200, A))
    lab.dead(A)
    assert validated_notification(notification(*lab.told(LivenessChange))) == {
        "bgpsrte:liveness-change": {
            "color": 100,
            "endpoint": ENDPOINT,
            "sid": [A],
            "state": "down",
            "reason": "3 probes in a row did not return",
        }
    }
