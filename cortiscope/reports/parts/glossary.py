"""The terms that a page explains if it uses them, so that it can be read without the manual."""

import re

# Each term has the pattern that finds it, and its meaning.
_TERMS = {
    "95% interval": (
        r"95% interval",
        "The range of values that are compatible with the data. A wide one means an unsure result.",
    ),
    "Adjusted Rand index": (
        r"adjusted Rand",
        "How well two ways of grouping the same windows agree. 0 is chance, and 1 is perfect.",
    ),
    "Asymmetry": (r"asymmetry", "How far a wave's shape is from a sine's, from 0 to 1."),
    "AUC": (
        r"AUC|AUROC",
        "The area under the ROC curve: the chance that an example of one class is ranked above one "
        "of another. 0.5 is chance, and 1 is perfect.",
    ),
    "Balanced accuracy": (
        r"balanced accuracy",
        "The share of each class that is called rightly, averaged over the classes, so that a "
        "common class counts no more than a rare one.",
    ),
    "Band power": (
        r"band.power",
        "The signal's power in the classical bands, from delta to gamma. A simple model of it is "
        "the baseline that a new method should beat.",
    ),
    "Brain activity feature (BAF)": (
        r"brain activity features?|BAFs?",
        "The strength of one channel in one band of frequencies. The bands are fitted to the "
        "training data.",
    ),
    "Branch": (
        r"branch(es)?",
        "A part of the network that follows the strength of one rhythm in one place.",
    ),
    "calibration=subject": (
        r"calibration=subject",
        "Each person's own mean is taken from their features, with no use of their labels. Scores "
        "hold only where a new person first gives a recording that spans the states.",
    ),
    "Descriptor": (
        r"descriptors?",
        "A summary of the bursts of oscillation in one band, such as their rate, their length or "
        "their occupancy, which is the share of the time that they fill.",
    ),
    "Dipole": (
        r"dipoles?|nAm",
        "A point source of current in the brain. Its strength, or moment, is in nanoampere-metres "
        "(nAm).",
    ),
    "Envelope": (r"envelopes?", "The strength of a rhythm from moment to moment."),
    "False ripple": (
        r"false ripples?",
        "What looks like a ripple after filtering, but is only the filter's ringing at a sharp "
        "transient.",
    ),
    "Fold, held out": (
        r"folds?|held.out",
        "The data is dealt into parts, the folds. Each is held out in turn, and predicted by a "
        "model that was trained on the others alone.",
    ),
    "Kappa": (r"kappa", "Cohen's measure of agreement. 0 is chance, and 1 is perfect."),
    "LCMV, ReciPSIICOS": (
        r"LCMV|ReciPSIICOS",
        "Beamformers: filters that pass one place in the brain and suppress the rest. ReciPSIICOS "
        "is made to keep sources that are correlated with each other.",
    ),
    "p": (
        r"p [=<]|(corrected|permutation) p|p-values?",
        "How often chance alone gives a result as strong as this one. A corrected p allows for the "
        "number of things that were tested.",
    ),
    "Precision, recall": (
        r"precision|recall",
        "The share of the answers that are right, and the share of the true events that are found.",
    ),
    "Predictor": (r"predictor", "A trained model in a file, which can be applied to new signal."),
    "Putatively epileptogenic": (
        r"putatively epileptogenic",
        "Said of a channel whose events meet the criteria on this page. It points to where an "
        "expert should look, and does not show that seizures start there.",
    ),
    "R²": (r"R²", "The share of the variance that is explained. 1 is perfect."),
    "Ripple": (
        r"ripples?",
        "A brief oscillation from about 80 to 250 Hz; a fast ripple lies above that. Both "
        "epileptic and healthy tissue make ripples.",
    ),
    "SD": (r"SDs?", "Standard deviation."),
    "Spike": (r"spikes?", "A sharp transient of the kind that is seen between seizures."),
    "Window": (
        r"windows?",
        "A short stretch of signal that is judged as one. Windows may overlap.",
    ),
}


def terms_in(text: str) -> dict[str, str]:
    return {
        term: meaning
        for term, (pattern, meaning) in _TERMS.items()
        if re.search(rf"(?<!\w)({pattern})(?!\w)", text, re.IGNORECASE)
    }
