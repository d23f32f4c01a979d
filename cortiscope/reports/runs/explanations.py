"""The sections of a training report that say what the decoder used: the brain, or an artefact."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from cortiscope.io.layouts import ChannelLayout
from cortiscope.io.wording import (
    ARTEFACT_NAMES,
    MEMBER_NAMES,
    capitalised,
    joined,
    listed,
    score,
    score_heading,
    score_name,
)
from cortiscope.predictor.artefact_checks import OUT_OF_BAND
from cortiscope.reports.parts.drawing import CHANCE, FLAGGED, MODEL, as_picture, figure
from cortiscope.reports.parts.maps import LAYOUT_CAPTIONS, draw_map
from cortiscope.reports.parts.page import Section
from cortiscope.reports.runs.branch_sections import BranchView, branch_sections
from cortiscope.reports.runs.cortex_sections import courses_section, dipole_section
from cortiscope.reports.runs.covariance_sections import covariance_sections, source_name
from cortiscope.reports.runs.feature_sections import (
    EXPOSURE,
    band_label,
    basis_section,
    feature_sections,
)
from cortiscope.training.artefact_checks import decoder_checks, was_checked
from cortiscope.training.cleaning_results import RETEST_FOLDER
from cortiscope.training.explanations import Explanations
from decoders.auto import are_fixed_weights
from decoders.explain.branches import BranchExplanation
from decoders.explain.covariances import CovarianceExplanation
from decoders.explain.explainers import MATTERING_WEIGHT, MemberExplanation
from decoders.explain.flags import EYE_HZ, NEAR_MUSCLE_HZ
from decoders.explain.occlusion import FLAGGED_SHARE
from decoders.statistics.scores import headline

_ARTEFACTS = "Brain or artefact"
"""How the titles of the sections with the flags begin."""
NOT_CHECKED = "Not checked, as the rules for this model know only scalp channels."
_NOT_REMOVED = "Artefacts are not removed from the signal, so the model may use them."
_EXCLUDED = {
    "eyes": f"the eyes (it reads nothing up to {EYE_HZ:g} Hz)",
    "muscle": f"muscle (it reads none of its band, which begins at {NEAR_MUSCLE_HZ:g} Hz)",
}


def explanation_sections(explanations: Explanations, caveat: str) -> list[Section]:
    names = explanations.layout.names
    sections = []
    if explanations.source_space:
        sections.append(courses_section(explanations.source_space, names, caveat))
    members = explanations.members
    if len(members) == 1:
        sections += _member_sections(explanations, 0, caveat)
    else:
        sections += [_members_section(explanations), *_ensemble_sections(explanations, caveat)]
    if explanations.test_with or explanations.retrain_with:
        sections.append(_remedy_section(explanations.test_with, explanations.retrain_with))
    return sections


def artefact_answer(explanations: Explanations) -> str:
    """Answer "Brain or artefact?" for the top of the page."""
    members, channels = explanations.members, explanations.layout.names
    checks = decoder_checks(members, explanations.sensors)
    excluded = [
        kind
        for kind in _EXCLUDED
        if checks[kind].outcome == OUT_OF_BAND and kind not in explanations.flags
    ]
    opening = []
    if cleaned := [ARTEFACT_NAMES[kind] for kind in explanations.cleaned]:
        opening.append(
            f"Removed from the signal: {joined(cleaned)}. The checks are of what is left."
        )
    if excluded:
        opening.append(f"Excluded by design: {joined([_EXCLUDED[kind] for kind in excluded])}.")
    names: dict[str, list[str]] = defaultdict(list)
    for number, member in enumerate(members):
        if member.is_read_back:
            names[_answer(member, channels, excluded)].append(_name(member, number))
    if not any(names) and excluded:
        return " ".join(
            [*opening, "Some of those artefacts' power can still reach the remaining band."]
        )
    if not any(names):
        return " ".join([*opening, NOT_CHECKED] if cleaned else [NOT_CHECKED, _NOT_REMOVED])
    answers = [*names]
    if len(members) > 1:
        none = (
            "No artefact check applies to the signal that the model reads."
            if excluded
            else "Not checked."
        )
        answers = [f"{joined(who)}: {answer or none}" for answer, who in names.items()]
    return " ".join([*opening, *answers, "These artefact checks are heuristic, and prove nothing."])


def _name(member: MemberExplanation, number: int) -> str:
    return MEMBER_NAMES.get(member.name) or f"Member {number + 1}"


def _members_section(explanations: Explanations) -> Section:
    members = explanations.members
    key, unit = headline(explanations.cohort.examples.labels), explanations.scored_by
    text = (
        "The model is a weighted mean of these members. The weights are the exported predictor's. "
        f"Each {score_name(key, unit)} is of that member by itself, on what the folds held out."
    )
    if members[0].name:
        if not are_fixed_weights({member.name: member.weight for member in members}):
            text += (
                " The weights come from the training data, and follow what its subjects agree on."
            )
        text += f" Members with {MATTERING_WEIGHT:.0%} or more are examined below."
    rows = [
        [
            _name(member, number),
            capitalised(member.description),
            f"{member.weight:.0%}",
            score(member.score),
            listed(dict.fromkeys(flag.kind for flag in member.flags))
            or ("No" if was_checked(member, explanations.sensors) else "Not judged"),
        ]
        for number, member in _heaviest_first(members)
    ]
    header = ["Member", "It reads", "Weight", f"{score_heading(key, unit)}, alone"]
    return Section(
        "Which members carry the result?",
        text,
        header=[*header, "Flagged"],
        rows=rows,
        leading=True,
    )


def _ensemble_sections(explanations: Explanations, caveat: str) -> list[Section]:
    """Of the members that a model chose, only the heaviest is shown unfolded."""
    sections = []
    for place, (number, member) in enumerate(_heaviest_first(explanations.members)):
        name = _name(member, number)
        if not member.name:
            name += f" ({member.sampling.sfreq:g} Hz)"
        for part in _member_sections(explanations, number, caveat):
            if member.name and place:
                leading = part.leading and bool(member.flags)
                part = replace(part, leading=leading, folded=not part.leading)
            pictures = [picture.about(_name(member, number)) for picture in part.pictures]
            sections.append(replace(part, title=f"{name}: {part.title}", pictures=pictures))
    return sections


def _heaviest_first(members: Sequence[MemberExplanation]) -> list[tuple[int, MemberExplanation]]:
    """Return the members with their numbers. Those that a user listed keep their order."""
    return sorted(enumerate(members), key=lambda pair: -pair[1].weight * bool(pair[1].name))


def _member_sections(explanations: Explanations, number: int, caveat: str) -> list[Section]:
    member = explanations.members[number]
    layout = explanations.layout
    sections = []
    examples = explanations.cohort.examples
    if branches := member.branches:
        limit = member.sampling.max_frequency
        view = BranchView(branches, layout, explanations.sensors, examples.classes, limit, caveat)
        sections += branch_sections(view, explanations.above_chance and member.may_beat_chance)
        if dipoles := explanations.dipoles.get(number):
            sections.insert(1, dipole_section(dipoles, branches, caveat))
    if member.features:
        sections += feature_sections(member.features, explanations, member.may_beat_chance, caveat)
    if member.covariances:
        sections += covariance_sections(
            member.covariances, explanations, member.may_beat_chance, caveat
        )
    if member.occlusion:
        sections += _occlusion_sections(member, layout, headline(examples.labels), caveat)
    if member.flags:  # The reasons for a flag belong beside the maps, at the top of the page.
        sections = [
            replace(section, leading=True) if section.title.startswith(_ARTEFACTS) else section
            for section in sections
        ]
    return sections + [basis_section(basis, caveat) for basis in member.bases]


def _answer(member: MemberExplanation, channels: Sequence[str], excluded: Sequence[str]) -> str:
    """Return nothing if no rule applies to these channels, other than the `excluded` ones."""
    if member.branches and (member.may_beat_chance or member.weight == 1):
        return _branch_answer(member.branches, channels)
    if member.reads_lines:
        return "Neither the eyes nor muscle make narrow lines, though a screen's electronics can."
    reasons: dict[str, str] = {}
    if member.occlusion:
        for kind, part in member.occlusion.artefacts.items():
            reason = f"the channels and bands exposed to it carry {part.share:.0%} of the output"
            reasons[kind] = reason if part.relied_on else ""
    if features := member.features:
        for artefact in features.artefacts:
            reasons.setdefault(artefact.kind, "")
            if artefact.flagged:
                reasons[artefact.kind] = (
                    f"it closely follows {features.name_of(artefact, channels)}"
                )
    if member.covariances and member.may_beat_chance:
        return _covariance_answer(member.covariances, channels)
    if (reasons or member.branches or member.covariances) and not member.may_beat_chance:
        return "The score is not clear of chance, so what the model follows was not judged."
    return " ".join(
        f"Flagged for {kind}: {reason}." if reason else f"Not flagged for {kind}."
        for kind, reason in reasons.items()
        if kind not in excluded
    )


def _branch_answer(branches: BranchExplanation, channels: Sequence[str]) -> str:
    parts = [
        (channels[branches.patterns.strongest[row]], branches.flag_kinds(row))
        for row in np.flatnonzero(branches.matters).tolist()
    ]
    return _flag_summary(parts, "branch", "branches")


def _covariance_answer(covariances: CovarianceExplanation, channels: Sequence[str]) -> str:
    parts = [
        (source_name(source, covariances, channels), [flag.kind for flag in source.flags])
        for source in filter(covariances.matters, covariances.sources)
    ]
    return _flag_summary(parts, "source", "sources")


def _flag_summary(parts: Sequence[tuple[str, Sequence[str]]], noun: str, plural: str) -> str:
    """`parts` has the place and the kinds of flag of each part of the model that matters."""
    places = defaultdict[str, dict[str, None]](dict)
    for place, kinds in parts:
        for kind in kinds:
            places[kind][place] = None
    if not places:
        return f"No {noun} that matters is flagged as an artefact."
    where = "; ".join(f"{kind} at {joined(names, most=4)}" for kind, names in places.items())
    count = sum(bool(kinds) for _, kinds in parts)
    return f"Flagged in {count} of the {len(parts)} {plural} that matter: {where}."


def _remedy_section(cleaning: Sequence[str], leaving_out: Sequence[str]) -> Section:
    text = (
        "An artefact flag is only a suspicion. To test it, run this in the folder of this report. "
        "The new report opens with whether the score survived."
    )
    if cleaning:
        text += f" {'The first' if leaving_out else 'The'} command removes the artefact itself."
    if leaving_out:
        text += (
            f" {'The second is stricter, and' if cleaning else 'The command'} leaves out the "
            "flagged bands or channels. If the score then falls, the model needed the artefact, "
            "or brain activity that went with it."
        )
    commands = [
        f"cortiscope train --config-name config.yaml out={out} "
        + " ".join(f'"{setting}"' for setting in settings)
        for out, settings in (("cleaned", cleaning), (RETEST_FOLDER, leaving_out))
        if settings
    ]
    title = "Does the score depend on the flagged artefacts?"
    return Section(title, text, code="\n".join(commands), leading=True)


def _occlusion_sections(
    member: MemberExplanation, layout: ChannelLayout, key: str, caveat: str
) -> list[Section]:
    occlusion = member.occlusion
    assert occlusion is not None
    donor = "another window of the same subject" if occlusion.within_people else "another window"
    text = (
        f"In {occlusion.windows} held-out windows, one channel or band at a time was occluded: "
        f"replaced by the same part of {donor}. A part's share is how far the output then "
        "follows that other window's label, where 100% is as far as it follows an intact window's. "
        "The lines span two standard errors on each side."
    )
    if len(occlusion.channels) > 1:
        text += f" {LAYOUT_CAPTIONS[layout.kind]}"
    if occlusion.group_size > 1:
        text += f" Up to {occlusion.group_size} successive channels were occluded together."
    if occlusion.without_context:
        text += " The model was given no earlier windows as context, so it scores lower here."
    if not member.may_beat_chance:
        text += " The score is not clear of chance, so these shares may be noise."
    picture = _shares(member, layout, caveat)
    title = "Which channels and bands does the model use?"
    sections = [Section(title, text, [picture], leading=not member.features)]
    if not occlusion.artefacts:
        return sections
    text = (
        f"{EXPOSURE} A model that beats chance is flagged if a part exposed to an artefact has a "
        f"share of {FLAGGED_SHARE:.0%} or more, clear of its standard error. The last columns "
        f"have the held-out {score_name(key)}, in the sampled windows."
    )
    header = ["Artefact", "Flagged", "Share", "Standard error", "Score intact", "Score occluded"]
    rows = [
        [
            kind.capitalize(),
            ("Yes" if part.relied_on else "No") if member.may_beat_chance else "Not judged",
            f"{part.share:z.0%}",
            f"{part.error:.0%}",
            score(part.score),
            score(part.score_without),
        ]
        for kind, part in occlusion.artefacts.items()
    ]
    return [*sections, Section(f"{_ARTEFACTS}, by occlusion?", text, header=header, rows=rows)]


@as_picture("The share of the model's output that each channel and each band carries", "occlusion")
def _shares(member: MemberExplanation, layout: ChannelLayout, caveat: str) -> Figure:
    occlusion, limit = member.occlusion, member.sampling.max_frequency
    assert occlusion is not None
    fig = figure(3.2, caveat)
    shares = 100 * np.array([channel.share for channel in occlusion.channels])
    *by_channel, axes = fig.subplots(1, 1 + (len(shares) > 1), squeeze=False)[0]
    for where in by_channel:
        where.set_title("By channel")
        if image := draw_map(where, shares, layout, named=True, quantity="Share of the output (%)"):
            fig.colorbar(image, ax=where, label="Share of the output (%)", shrink=0.8)
        else:
            where.set_xlabel("Share of the output (%)")
    parts = {band_label(name, limit): part for name, part in occlusion.bands.items()}
    parts |= {f"exposed to {kind}": part for kind, part in occlusion.artefacts.items()}
    colours = [MODEL] * len(occlusion.bands) + [FLAGGED] * len(occlusion.artefacts)
    shares, errors = 100 * np.array([(part.share, part.error) for part in parts.values()]).T
    axes.barh(list(parts), shares, xerr=2 * errors, color=colours, ecolor=CHANCE)
    axes.axvline(0, color=CHANCE, linewidth=0.6)
    axes.set(title="By band", xlabel="Share of the output (%)", ylim=(len(parts) - 0.4, -0.6))
    return fig
