"""The technical terms that a page explains, if it uses them."""

import re

# Each term has the regular expression that finds it on a page, and its meaning.
_TERMS = {
    "95% interval": (
        r"95% interval",
        "The range of values that are compatible with the data. A wide interval means an "
        "uncertain result.",
    ),
    "Adjusted Rand index": (
        r"adjusted Rand",
        "How well two ways of grouping the same windows agree. 0 is chance, and 1 is perfect.",
    ),
    "Asymmetry": (r"asymmetry", "How far a wave's shape is from a sine's, from 0 to 1."),
    "AUC": (
        r"AUC|AUROC",
        "The area under the ROC curve: the chance that an example of one class is ranked above one "
        "of another. 0.5 is chance, and 1 is perfect. By window, each example is a short stretch "
        "of signal. By person or animal, it is the mean over all their windows.",
    ),
    "Average precision": (
        r"average precision",
        "The precision for a class, averaged over all thresholds. It suits a rare class. A guess "
        "gets the class's share of the data, and 1 is perfect.",
    ),
    "Balanced accuracy": (
        r"balanced accuracy",
        "The share of each class that is classified correctly, averaged over the classes, so that "
        "a common class counts no more than a rare one.",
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
    "Brier score": (
        r"Brier score",
        "The mean squared error of the probabilities. 0 is perfect, and a coin toss gives 0.25.",
    ),
    "Calibration error": (
        r"calibration error",
        "The mean gap between a stated probability and how often it came true. 0 is perfect.",
    ),
    "calibration=subject": (
        r"calibration=subject",
        "Each person's own mean is subtracted from their features, with no use of their labels. "
        "Scores hold only where a new person first gives a recording that spans the states.",
    ),
    "Confound": (
        r"confounds?",
        "Something other than the brain that is associated with the label, such as the day of "
        "recording. A model can score well by learning it, and then fail on new recordings.",
    ),
    "Descriptor": (
        r"descriptors?",
        "A number that summarises the signal. Those of a channel include its band powers and its "
        "entropy. Those of bursts of oscillation include their rate, their length and their "
        "occupancy, which is the share of the time that they fill.",
    ),
    "Dipole": (
        r"dipoles?|nAm",
        "A point source of current in the brain. Its strength, or moment, is in nanoampere-metres "
        "(nAm).",
    ),
    "Envelope": (r"envelopes?", "The strength of a rhythm from moment to moment."),
    "F1": (r"F1 score", "The harmonic mean of precision and sensitivity. 1 is perfect."),
    "False ripple": (
        r"false ripples?",
        "What looks like a ripple after filtering, but is only the filter's ringing at a sharp "
        "transient.",
    ),
    "Fold, held out": (
        r"folds?|held.out",
        "The data is split into parts, the folds. Each is held out in turn, and predicted by a "
        "model that was trained on the others alone.",
    ),
    "GEE": (
        r"GEE",
        "Generalised estimating equations: a regression whose interval takes the channel, and not "
        "the single event, as the unit.",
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
    "RMS": (r"RMS", "The root mean square: the typical size of a signal, or of an error."),
    "SD": (r"SDs?", "Standard deviation."),
    "Sensitivity, specificity": (
        r"specificity",
        "The share of a class that is found, and the share of the rest that is not taken for it.",
    ),
    "Spike": (r"spikes?", "A sharp transient of the kind that is seen between seizures."),
    "Sweep": (
        r"sweeps?",
        "A trial of several settings, the jobs, on the same data. The best score of them is partly "
        "luck, until it is confirmed on people who had no part in the choice.",
    ),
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
