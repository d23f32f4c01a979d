"""Which checks for artefacts a run could make, and why it could not make the others."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from cortiscope.predictor.artefact_checks import (
    CLEAR,
    FLAGGED,
    NOT_MADE,
    OUT_OF_BAND,
    ArtefactChecks,
)
from decoders.explain.explainers import MemberExplanation
from decoders.explain.flags import Sensors, excluded_by_design

KINDS = ("eyes", "muscle", "heart", "mains", "bad channel")
_BELOW_MAINS_HZ = 47.0
_MIN_CHANNELS = 3
"""With fewer, a pattern is neither widespread nor confined to one electrode."""


class Check(NamedTuple):
    outcome: str
    limit: str = ""
    """A clause that says why it was not made, or how far it went."""


NO_RULE = Check(NOT_MADE, "cortiscope has none for this kind of model")
FAR_FROM_EYES = Check(NOT_MADE, "none of its channels is known to lie beside the eyes")
NOT_ON_SCALP = Check(NOT_MADE, "its channels are not known to lie on the scalp")
_AT_CHANCE = Check(NOT_MADE, "its score was not clear of chance")
_TOO_LIGHT = Check(NOT_MADE, "no part of the model that could read such signal weighs enough")
_INTENDED = Check(NOT_MADE, "it reads such channels on purpose, as a scorer of sleep does")
_FEW_ELECTRODES = Check(NOT_MADE, "it has too few electrodes to compare")


def recorded_checks(flags: Sequence[str], checks: Mapping[str, Check]) -> ArtefactChecks:
    """Put the `flags` of a run together with the `checks` that it tried."""
    checks = {**dict.fromkeys(KINDS, NO_RULE), **checks, **dict.fromkeys(flags, Check(FLAGGED))}
    return ArtefactChecks(
        flags,
        {kind: check.outcome for kind, check in checks.items()},
        {kind: check.limit for kind, check in checks.items() if check.limit},
    )


def decoder_checks(members: Sequence[MemberExplanation], sensors: Sensors) -> dict[str, Check]:
    """Sum up the members' checks by their weights. `recorded_checks` then adds the flags."""
    checks = {}
    for kind in KINDS:
        weights = Counter[Check]()
        for member in members:
            weights[_member_check(kind, member, sensors)] += round(1000 * member.weight)
        reasons = [check for check, _ in (+weights).most_common() if check.outcome == NOT_MADE]
        left_out = sum(weights[check] for check in reasons) / weights.total()
        if weights[Check(CLEAR)]:
            limit = f"{left_out:.0%} of the model could not be examined" if left_out >= 0.01 else ""
            checks[kind] = Check(CLEAR, limit)
        else:
            reasons.sort(key=lambda check: check == _TOO_LIGHT)
            checks[kind] = reasons[0] if reasons else Check(OUT_OF_BAND)
    return checks


def was_checked(member: MemberExplanation, sensors: Sensors) -> bool:
    return any(_member_check(kind, member, sensors).outcome == CLEAR for kind in KINDS)


def _member_check(kind: str, member: MemberExplanation, sensors: Sensors) -> Check:
    if kind in member.intended:
        return _INTENDED
    if kind == "mains" and member.sampling.max_frequency < _BELOW_MAINS_HZ:
        return Check(OUT_OF_BAND)
    if kind in excluded_by_design(member.sampling, sensors):
        return Check(OUT_OF_BAND)
    if not member.is_read_back:
        return _TOO_LIGHT
    check = _rule_for(kind, member, sensors)
    return _AT_CHANCE if check.outcome == CLEAR and not member.may_beat_chance else check


def _rule_for(kind: str, member: MemberExplanation, sensors: Sensors) -> Check:
    """Tell whether a rule of `decoders.explain.flags` could have flagged this member."""
    has_patterns = bool(member.branches or member.covariances)
    channels = len(sensors.units)
    if kind == "mains":
        return Check(CLEAR) if member.branches else NO_RULE
    if kind == "bad channel" and has_patterns:
        alone = (len(inputs) <= channels / _MIN_CHANNELS for inputs in sensors.electrodes.values())
        return Check(CLEAR) if any(alone) else _FEW_ELECTRODES
    if kind not in ("eyes", "muscle"):
        return NO_RULE
    if kind == "eyes" and not sensors.by_eyes.any():
        return FAR_FROM_EYES
    if has_patterns and (kind == "eyes" or sensors.scalp or channels >= _MIN_CHANNELS):
        return Check(CLEAR)
    tested = [artefact.kind for artefact in member.features.artefacts] if member.features else []
    if kind in tested or (member.occlusion and kind in member.occlusion.artefacts):
        return Check(CLEAR)
    if kind == "muscle" and not sensors.scalp:
        return NOT_ON_SCALP
    return Check(OUT_OF_BAND)
