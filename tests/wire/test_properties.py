import json
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_network
from random import Random

import pytest

from bgpsrte.wire.decoder import UpdateDecoder
from bgpsrte.wire.describe import describe_message
from bgpsrte.wire.encoder import encode_announcement, encode_end_of_rib, encode_withdrawal
from bgpsrte.wire.family import Afi, Family, Safi, pack_prefix
from bgpsrte.wire.hexdump import parse_hex
from bgpsrte.wire.message import MessageType
from bgpsrte.wire.open import Open, decode_open
from bgpsrte.wire.sr_policy import (
    BindingSid,
    Enlp,
    PolicyNlri,
    Segment,
    SegmentList,
    SegmentType,
    SidStructure,
    SrPolicyTlv,
)
from bgpsrte.wire.text import escaped
from bgpsrte.wire.update import (
    Action,
    Advertisement,
    AsPathSegment,
    AsPathSegmentType,
    Color,
    Negotiated,
    PathAttributes,
    RouteTarget,
    ServiceSid,
    Withdrawal,
)
from tests.support.octets import encode_open


class Values(Random):
    """Seeded values that favour the ends of each range."""

    def bits(self, count, least=0):
        return self.choice(
            [least, 2**count - 1, self.randrange(least, 2**count), self.randrange(least, 2**count)]
        )

    def maybe(self, value):
        return self.choice([None, value])

    def flag(self):
        return self.random() < 0.5

    def some(self, make, least=0):
        return tuple(make() for _ in range(self.randint(least, 3)))

    def v4(self):
        return IPv4Address(self.randrange(1 << 24, 224 << 24))

    def v6(self):
        return IPv6Address(self.randrange(1 << 120, 255 << 120))

    def families(self):
        return frozenset(self.sample(list(Family), self.randint(1, len(Family))))

    def structure(self):
        return self.maybe(SidStructure(self.bits(16), *self.randbytes(4)))

    def segment(self):
        name = self.choice("ABCDEFGHIJK")
        fields = {"verify": self.flag()}
        address = self.v4 if name in "CEF" else self.v6
        for field, names, value in [
            ("algorithm", "CDIJK", self.maybe(self.bits(8))),
            ("local_address", "CDEFGHIJK", address()),
            ("remote_address", "FGHJK", address()),
            ("local_interface", "EGJ", self.bits(32)),
            ("remote_interface", "GJ", self.bits(32)),
            ("structure", "BIJK", self.structure()),
        ]:
            if name in names:
                fields[field] = value
        if name in "AB" or self.flag():
            label = {"sid": self.bits(20), "traffic_class": self.bits(3), "ttl": self.bits(8)}
            fields |= {"sid": self.v6()} if name in "BIJK" else label
        return Segment(SegmentType[name], **fields)

    def policy(self):
        return SrPolicyTlv(
            self.maybe(self.bits(32)),
            self.maybe(BindingSid(self.choice([None, self.bits(20), self.v6()]), self.flag(), self.flag())),
            self.some(lambda: BindingSid(self.maybe(self.v6()), self.flag(), self.flag(), self.structure())),
            self.maybe(self.choice(list(Enlp))),
            self.maybe(self.bits(8)),
            self.some(lambda: SegmentList(self.some(self.segment), self.maybe(self.bits(32)))),
            self.maybe(self.randbytes(self.bits(8))),
            self.maybe(self.randbytes(self.bits(4))),
            self.choice([(), (99, 200)]),
        )

    def attributes(self, safi):
        kinds = [AsPathSegmentType.SET, AsPathSegmentType.SEQUENCE]
        service = ServiceSid(self.v6(), 19, self.maybe(SidStructure(19, 32, 16, 16, 0)))
        return PathAttributes(
            self.randint(0, 2),
            self.some(lambda: AsPathSegment(self.choice(kinds), self.some(lambda: self.bits(32, 1), 1))),
            self.maybe(self.bits(32)),
            self.maybe(self.bits(32)),
            self.maybe(self.v4()),
            self.some(self.v4),
            self.some(lambda: self.bits(32)),
            self.some(lambda: Color(self.bits(32), self.bits(2))),
            self.some(lambda: RouteTarget(self.choice([self.bits(32), self.v4()]), self.bits(16))),
            self.choice([None, self.v4(), self.v6()]),
            self.policy() if safi is Safi.SR_POLICY else None,
            None if safi in (Safi.SR_POLICY, Safi.LINK_STATE) else self.maybe(service),
            self.maybe(self.randbytes(9)) if safi is Safi.LINK_STATE else None,
        )

    def nlri(self, family):
        address = self.v4() if family.afi is Afi.IPV4 else self.v6()
        if family.safi is Safi.SR_POLICY:
            return PolicyNlri(self.bits(32), self.bits(32), address)
        if family.safi is Safi.LINK_STATE:
            return self.randbytes(2) + b"\0\5" + self.randbytes(5)
        return pack_prefix(ip_network((address, self.randint(0, address.max_prefixlen)), strict=False))

    def announcement(self, family):
        negotiated = Negotiated(
            add_path=self.families(), four_octet_as=self.flag(), multiple_labels=frozenset(Family)
        )
        attributes = self.attributes(family.safi)
        nlri = list(self.some(lambda: self.nlri(family), 1))
        labels = ()
        if family.safi in (Safi.LABELED, Safi.VPN):
            labels = tuple(self.bits(20) for _ in range(self.randint(1, 2)))
        advertisement = Advertisement(
            family,
            attributes,
            self.choice([self.v4(), self.v6()]),
            self.bits(32) if family in negotiated.add_path else 0,
            bytes([0, self.randint(0, 2)]) + self.randbytes(6) if family.safi is Safi.VPN else None,
            labels,
            attributes.service and attributes.service.sid,
        )
        return advertisement, nlri, negotiated

    def damaged(self, body):
        data = bytearray(body)
        for _ in range(self.randint(1, 3)):
            at = self.randrange(min(len(data), self.choice([40, 4096])) + 1)
            data[at : at + self.choice([0, 1, 1, 1, 1, 4096])] = [self.bits(8)] * self.choice([0, 1, 1, 1, 1])
        return bytes(data)


@pytest.mark.parametrize("family", Family, ids=str)
def test_encode_then_decode_is_the_identity(family):
    values = Values(str(family))
    for _ in range(150):
        advertisement, nlri, negotiated = values.announcement(family)
        decode = UpdateDecoder(negotiated).decode
        assert decode(encode_announcement(advertisement, nlri, negotiated)) == (
            [(advertisement, nlri)],
            [],
            [],
            None,
        )
        withdrawal = Withdrawal(family, advertisement.path_id, advertisement.rd)
        assert decode(encode_withdrawal(withdrawal, nlri, negotiated)) == ([], [(withdrawal, nlri)], [], None)
        assert decode(encode_end_of_rib(family)).end_of_rib is family


@pytest.mark.parametrize("family", Family, ids=str)
def test_damaged_update_never_raises_and_the_cache_changes_no_result(family):
    values = Values(str(family))
    for _ in range(15):
        advertisement, nlri, negotiated = values.announcement(family)
        intact = encode_announcement(advertisement, nlri, negotiated)
        decoder = UpdateDecoder(negotiated)
        decoder.decode(intact)
        for _ in range(30):
            body = values.damaged(intact)
            result, reading = decoder.decode(body), UpdateDecoder(negotiated).read(body)
            action = max([Action.WARN, *(refusal.action for refusal in result.refusals)])
            assert action == max([Action.WARN, *(fault.action for fault in reading.refusals)])
            stands = action <= Action.DISCARD_ATTRIBUTE
            assert list(result.announced) == (list(reading.announced) if stands else [])
            assert "\\u" not in json.dumps(describe_message(MessageType.UPDATE, body, negotiated)).replace(
                "\\\\", ""
            )


def test_open_survives_encoding_and_damage_is_only_ever_described():
    values = Values(0)
    for _ in range(300):
        restart = values.families()
        message = Open(
            *(values.bits(32), values.bits(16), values.v4(), values.families(), True),
            *(values.families(), values.families(), values.flag(), values.flag(), values.flag()),
            *(values.bits(12), restart, restart & values.families()),
        )
        assert decode_open(encode_open(message)) == message
        for kind in MessageType:
            assert describe_message(kind, values.damaged(encode_open(message)), Negotiated())["type"]


def test_a_name_keeps_only_printable_ascii_as_it_is():
    kept = [octet for octet in range(256) if escaped(b"a%c" % octet) == f"a{octet:c}"]
    assert kept == [*range(0x20, 0x5C), *range(0x5D, 0x7F)]


def test_any_text_is_hex_or_a_value_error():
    values = Values(0)
    pieces = ["ff" * 16, "0013", "04", "0", "0x", "\\x", " ", "\n", ":", "0000  ", "0001: ", "g", "\u0660"]
    for _ in range(3000):
        with suppress(ValueError):
            assert parse_hex("".join(values.choices(pieces, k=values.randint(0, 8))))
