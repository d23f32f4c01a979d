"""The doubts on a predictor's score, which the first sentence of each of its results carries."""

from cortiscope.predictor.verdicts import PersonPredictor

TOO_FEW = "too few to tell"


def doubt_opening(predictor: PersonPredictor) -> str:
    """Return the words that open a result, with a space after them. Empty if the score holds."""
    card, reasons = predictor.card, []
    if doubt_of_score(predictor):
        unproven = "confirmed on new subjects" if card.selection else "shown to beat chance"
        reasons.append(f"the predictor was not {unproven}")
    if card.confound_check.taints:
        partly = card.confound_check.verdict == "partly explains the score"
        whose = "its" if reasons else "the predictor's"
        reasons.append(f"a confound {'partly explains' if partly else 'may explain'} {whose} score")
    return f"In doubt, as {' and '.join(reasons)}: " if reasons else ""


def doubt_of_score(predictor: PersonPredictor) -> str:
    """Return a clause on why its score does not show that it beats chance. Empty if it does."""
    card = predictor.card
    if card.discovered or card.confirmed:
        return ""
    if card.selection:
        return "comes from a sweep, and no new subjects confirmed it"
    if card.verdict == TOO_FEW:
        few = "too little data" if card.split_by in ("session", "time") else "too few subjects"
        return f"was tested on {few} to show that it beats chance"
    when = "before it was adapted" if card.adaptation else "in its training"
    if card.verdict == "below chance":
        return f"scored below chance {when}"
    failed = card.verdict == "not above chance"
    if not card.verdict:  # The oldest cards have only an interval.
        interval = card.correlation_interval if predictor.targets else card.auc_interval
        lowest = interval[0] if interval else None
        failed = lowest is not None and lowest <= (0.0 if predictor.targets else 0.5)
    return f"did not score clearly above chance {when}" if failed else ""
