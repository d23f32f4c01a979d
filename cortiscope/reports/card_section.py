"""A predictor's card, for a page."""

from cortiscope.predictor.card import HELD_OUT
from cortiscope.predictor.predictor import Predictor
from cortiscope.reports.page import Section, score
from cortiscope.wording import counted, listed


def card_section(predictor: Predictor) -> Section:
    card, pipeline = predictor.card, predictor.pipeline
    people = counted(len(card.subjects), "simulated subject" if card.simulated else "subject")
    recordings = counted(len(card.recordings), "recording")
    windows = listed(f"{count:,} of {name}" for name, count in card.windows.items())
    calibration = "None"
    if predictor.calibration == "subject":
        calibration = "calibration=subject: it needs unlabelled data of each person, in all states"
    reference = (
        f"the mean of {listed(pipeline.reference, 4)}" if pipeline.reference else "as recorded"
    )
    if pipeline.reference and pipeline.reference == pipeline.referenced:
        reference = "average"
    filters = [f"high-pass at {pipeline.highpass:g} Hz"] if pipeline.highpass else []
    if pipeline.notch:
        filters.append(f"notches at {' and '.join(f'{hz:g}' for hz in pipeline.notch)} Hz")
    filters += [f"no {low:g} to {high:g} Hz" for low, high in pipeline.stop_bands]
    scores = f"On held-out {HELD_OUT[card.split_by]}{' (simulated)' * card.simulated}: "
    if card.scored_by != "window":
        scores += f"by {card.scored_by}, "
    if card.discovered:
        scores += (
            f"kappa {score(card.scores['kappa'])} against the states, whose own stability is "
            f"{score(card.scores['stability'])}. They were found without labels"
        )
        scores += ", and are not clearly distinct" * (not card.distinct)
    elif predictor.targets:
        scores += (
            f"correlation {score(card.scores['correlation'], card.correlation_interval)}, "
            f"R² {score(card.scores['r2'])}. "
            f"Band power: correlation {score(card.baseline_correlation)}"
        )
    else:
        scores += (
            f"AUC {score(card.scores['auc'], card.auc_interval)}, "
            f"balanced accuracy {score(card.scores['balanced_accuracy'])}. "
            f"{'High-gamma' if predictor.spotter else 'Band'} power: AUC {score(card.baseline_auc)}"
        )
    rows = [
        ["Purpose", card.purpose],
        ["Model", f"{card.model}, from cortiscope {card.versions['cortiscope']}"],
        [
            "Trained on",
            f"{people}, {recordings}. Windows: {windows}",
        ],
        ["Scores", scores],
        *[["Possible artefacts", listed(card.flags)]] * bool(card.flags),
        ["Calibration", calibration],
        *[["Adaptation", card.adaptation]] * bool(card.adaptation),
        *_smoothing(predictor),
        ["Channels", f"{listed(pipeline.channels, 64)}. Reference: {reference}"],
        *[["Source time courses", listed(pipeline.sources, 12)]] * bool(pipeline.sources),
        [
            "Signal",
            f"Windows of {pipeline.window:g} s every {pipeline.hop:g} s, at {pipeline.sfreq:g} Hz, "
            f"read up to {pipeline.max_frequency:g} Hz. Filters: {listed(filters) or 'none'}",
        ],
    ]
    return Section("The predictor's card", rows=rows)


def _smoothing(predictor: Predictor) -> list[list[str]]:
    if predictor.smoother is None:
        return []
    pairs = zip(predictor.classes, predictor.smoother.dwell, strict=True)
    visits = listed(f"{seconds:,.0f} s of {name}" for name, seconds in pairs)
    return [["Smoothing", f"By past windows alone. It expects visits of about {visits}"]]
