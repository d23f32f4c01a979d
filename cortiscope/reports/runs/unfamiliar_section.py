"""What a run's report says of the held-out windows that were unfamiliar."""

import math

from cortiscope.io.wording import counted, percent
from cortiscope.predictor.unfamiliar import WAYS
from cortiscope.reports.parts.page import Section
from cortiscope.training.results import RunResult

_NOTABLE_SHARE = 0.05
_SUBJECTS_LISTED = 20


def unfamiliar_sentences(run: RunResult) -> list[str]:
    """For the finding, if the scores are of many windows that would get no prediction."""
    if run.unfamiliar is None or run.unfamiliar.share < _NOTABLE_SHARE:
        return []
    return [
        f"{percent(run.unfamiliar.share)} of the windows were unlike the training data. They are "
        "scored here, but would get no prediction in use."
    ]


def unfamiliar_section(run: RunResult) -> Section:
    title, found, familiarity = "Unfamiliar signal", run.unfamiliar, run.predictor.familiarity
    if found is None or familiarity is None:
        text = (
            "This was not checked: the predictor comes from an earlier release, or its windows "
            "are too short to have a spectrum."
        )
        return Section(title, text, folded=True)
    source = "its fold's training data" if run.scored.cross_validated else "the training data"
    smaller, larger = map(math.exp, familiarity.sustained[:, 0])
    text = (
        f"A window is unfamiliar if it is unlike all of {source}, as in a recording that stays "
        f"over {larger:.1f} times larger or {smaller:.1f} times smaller than usual. That holds for "
        f"{int(found.marks.sum()):,} of {counted(len(found.marks), 'held-out window')} "
        f"({found.share:.1%}). Such windows are scored like any other, and predictions.csv marks "
        "them. In use they get no prediction."
    )
    shares = sorted(found.subject_shares.items(), key=lambda pair: -pair[1])
    rows = [
        [subject, f"{share:.1%}", WAYS[found.ways(subject).most_common(1)[0][0]]]
        for subject, share in shares[:_SUBJECTS_LISTED]
        if share
    ]
    if sum(share > 0 for _, share in shares) > len(rows):
        text += " The subjects with the most are listed, and metrics.json has them all."
    header = ["Subject", "Unfamiliar windows", "Commonest reason"]
    return Section(title, text, header=header, rows=rows, folded=found.share < _NOTABLE_SHARE)
