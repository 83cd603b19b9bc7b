"""Which well-formed advertisements are accepted, and which SR Policies are meant for us."""

from bgpsrte.engine.events import Session
from bgpsrte.engine.reasons import Reason, ReasonCode
from bgpsrte.engine.rib.path import Path
from bgpsrte.engine.settings import BgpConfig
from bgpsrte.wire.sr_policy import PolicyNlri
from bgpsrte.wire.update import Cause, PathAttributes, Refusal, addressed, treat_as_withdraw, why_unaddressed

_DEPRECATED_SEGMENTS = (2, 10, 11, 12)


def objection(session: Session, attributes: PathAttributes, config: BgpConfig) -> Refusal | None:
    """Why routes with these attributes are treated as withdrawn, if they are."""
    # A monitored router has made these checks itself, and FRR reports its routes with its own AS in front.
    if not session.negotiated.monitored:
        for segment in attributes.as_path:
            if session.local_as in segment.numbers:
                return treat_as_withdraw(Cause.AS_LOOP, f"the AS path holds our AS {session.local_as}")
        if attributes.originator_id is not None and attributes.originator_id == session.local_id:
            return treat_as_withdraw(
                Cause.ORIGINATOR_LOOP, f"ORIGINATOR_ID is our router ID {session.local_id}"
            )
    if attributes.sr_policy is None:
        return None
    if found := why_unaddressed(attributes, config.lenient):
        return found
    lists, limits = attributes.sr_policy.segment_lists, config.limits
    if len(lists) > limits.lists_per_path:
        return treat_as_withdraw(
            Cause.LIMIT, f"{len(lists)} segment lists, over the limit of {limits.lists_per_path}"
        )
    for listed in lists:
        if (sids := len(listed.segments)) > limits.sids_per_list:
            return treat_as_withdraw(
                Cause.LIMIT, f"{sids} SIDs in a list, over the limit of {limits.sids_per_list}"
            )
    return None


def why_unusable(nlri: PolicyNlri, path: Path, config: BgpConfig) -> Reason | None:
    """Why an accepted SR Policy does not become a candidate path here (RFC 9830 4.2.2)."""
    attributes = path.advertisement.attributes
    if attributes.route_targets and path.session.local_id not in addressed(attributes):
        targets = ", ".join(map(str, attributes.route_targets))
        text = f"no route target ({targets}) names our router ID {path.session.local_id}"
        return Reason(ReasonCode.OTHER_HEADEND, text)
    if nlri.color == 0:
        return Reason(ReasonCode.ZERO_COLOR, "color 0 is not allowed")
    policy = attributes.sr_policy
    if policy and policy.unknown:
        inner = [code for each in policy.segment_lists for code in each.unknown]
        if deprecated := [code for code in inner if code in _DEPRECATED_SEGMENTS]:
            return Reason(ReasonCode.UNKNOWN_SUB_TLV, f"deprecated segment type {deprecated[0]}")
        if not config.ignore_unknown_sub_tlvs:
            return Reason(
                ReasonCode.UNKNOWN_SUB_TLV, f"unknown sub-TLV {', '.join(map(str, policy.unknown))}"
            )
        if inner:
            # A list without one of its segments leads somewhere else.
            text = f"unknown sub-TLV {inner[0]} in a segment list may be a segment, so it cannot be ignored"
            return Reason(ReasonCode.UNKNOWN_SUB_TLV, text)
    return None
