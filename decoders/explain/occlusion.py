"""What any model uses, found by occluding channels and bands of held-out windows.

Method: Occlusion
-----------------
Some models cannot be read back: your own network, estimator or extractor, the ResNet front end,
descriptors, rates of spikes, features after any transform but centring, and features for a
continuous target. In their held-out windows, one channel or one band at a time is occluded.

A model of log power would react to a silenced band whether or not it tells the labels. So the part
is replaced by the same part of another window, the donor. As far as the model reads the labels from
that part, its output then follows the donor's label. A moving target is scored within each person,
so there the donor is of the same person, and what only tells people apart gets no share.

`occlusion` in `metrics.json` has these for `channels`, `bands` and `artefacts`:

- `share`: How far the output then follows the donor's label, where 1 is as far as it follows an
  intact window's. The output is the log odds, or the estimate of a target.
- `error`: The share's standard error, over windows.
- `score`, `score_without`: The held-out AUC or correlation, intact and with the part replaced. It
  stays high if other parts suffice.

Shares need not sum to 1, and a model that compares two bands can give one a share below 0.

The eyes are tested by replacing all that lies up to 7 Hz beside the eyes at once. For muscle, it is
all from 15 Hz at the rim of the scalp, and from 30 Hz anywhere on it. Either is flagged at a share
of 0.25, if that is 2.5 standard errors or more and the run's score may be above chance.

A weak model has large errors, so it can use an artefact and not be flagged: read the shares too.

The cost is bounded. Each artefact is tried on up to 400 windows, and each band and channel on 100
to 400. Beyond 32 channels, successive ones are replaced together. Steps with state are given no
past.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft

from decoders.calibration import log_odds
from decoders.decoder import Decoder, Member
from decoders.examples import Examples
from decoders.explain.flags import Flag, Sensors, classical_bands, exposure, exposure_flag
from decoders.folds import Fold
from decoders.inference import DecoderRun
from decoders.statistics.confounding import centred
from decoders.statistics.scores import headline, scores
from decoders.windows import SlidingWindows
from features.arrays import Array, batches, evenly, grouped, nonzero_sd
from features.spectral.descriptors import SignalDescriptors

FLAGGED_SHARE = 0.25
_MIN_STANDARD_ERRORS = 2.5
_MIN_WINDOWS = 100
_MAX_WINDOWS = 400
_MIN_WINDOWS_OF_A_PERSON = 10
_PASSES = 2
"""Within the limits on windows, all occlusions together cost this many passes over the study."""
_MAX_CHANNEL_GROUPS = 32
_MAX_SAMPLES_AT_ONCE = 2**21
_WINDOWS_FOR_CALIBRATION = 64


class Importance(NamedTuple):
    """Of one part of the signal."""

    share: float
    """How far the output follows the donor's label, if it follows an intact window's by 1."""
    error: float
    """The standard error of that."""
    score: float
    score_without: float
    """The held-out AUC or correlation of the same windows: intact, and with this part replaced."""

    @property
    def relied_on(self) -> bool:
        return self.share >= max(FLAGGED_SHARE, _MIN_STANDARD_ERRORS * self.error)


@dataclass(frozen=True, eq=False)
class Occlusion:
    windows: int
    """How many gave the importances of the channels and bands."""
    channels: list[Importance]
    group_size: int
    """The most channels that were occluded together. Each has the importance of its group."""
    bands: dict[str, Importance]
    artefacts: dict[str, Importance]
    """Of all that the eyes or muscle would move, if these channels and bands could show them."""
    within_people: bool = False
    """Whether each donor was of the same person as its window."""
    without_context: bool = False
    """Whether the model reads earlier windows too, which it was not given."""

    @property
    def flags(self) -> list[Flag]:
        return [
            exposure_flag(
                kind,
                (
                    f"The signal that is exposed to this artefact carries {part.share:.0%} of the "
                    "output."
                ),
            )
            for kind, part in self.artefacts.items()
            if part.relied_on
        ]


def explain_by_occlusion(
    of_folds: Sequence[Member],
    folds: Sequence[Fold],
    examples: Examples,
    sensors: Sensors,
    seed: int,
) -> Occlusion:
    """Each of `of_folds` was fitted on its fold. It is given only what that fold holds out."""
    as_read = examples.at_rate(of_folds[0].sampling)
    count, channels, samples = as_read.windows.shape
    limit = as_read.sampling.max_frequency
    hz = cosine_frequencies(samples, as_read.sampling.sfreq)
    groups = channel_groups(channels)
    bands = {name: inside for name, inside in classical_bands(hz, limit).items() if inside.any()}
    artefacts = {
        kind: marks for kind, marks in exposure(hz, sensors).items() if marks[:, hz < limit].any()
    }
    masks = [*bands.values(), *((groups == group)[:, np.newaxis] for group in np.unique(groups))]
    windows = min(max(_PASSES * count // len(masks), _MIN_WINDOWS), _MAX_WINDOWS)
    measure = partial(_measured, of_folds, folds, examples, seed=seed)
    sample = _sample(examples, windows)
    parts = measure(sample, masks)
    # The flags rest on just these, so they get the largest sample.
    exposed = measure(_sample(examples, _MAX_WINDOWS), [*artefacts.values()])
    return Occlusion(
        windows=len(sample),
        channels=[parts[len(bands) + group] for group in groups],
        group_size=int(np.bincount(groups).max()),
        bands=dict(zip(bands, parts, strict=False)),
        artefacts=dict(zip(artefacts, exposed, strict=True)),
        within_people=examples.momentary,
        without_context=of_folds[0].has_state,
    )


def cosine_frequencies(samples: int, sfreq: float) -> Array:
    """Return the Hz of each column of a mask, which are those of a cosine transform."""
    return np.arange(samples) * sfreq / (2 * samples)


def channel_groups(channels: int) -> Array:
    """Number the channels' groups. Of many, neighbours in the list are occluded together."""
    return np.arange(channels) * min(channels, _MAX_CHANNEL_GROUPS) // channels


def occluded_features(member: Member, windows: Array, change: Array, beside: Array | None) -> Array:
    """Return a member's features of (windows, channels, samples) that are past its signal steps.

    `change` is added to their cosine transform, which unlike Fourier's puts no step between a
    window's end and its start. `beside` are the same windows of the eye and heart channels.
    """
    occluded = SlidingWindows.from_array(windows + fft.idct(change))
    auxiliary = None if beside is None else np.hstack([*beside])
    return member.extractor(replace(occluded, auxiliary=auxiliary))


def _sample(examples: Examples, size: int) -> Array:
    """For a moving target, take so few people that each has windows enough for a correlation."""
    people = grouped(examples.correlated_within)
    chosen = evenly(len(people), max(size // _MIN_WINDOWS_OF_A_PERSON, 2))
    index = np.sort(np.concatenate([people[number] for number in chosen]))
    return index[evenly(len(index), size, examples.strata[index])]


def _measured(
    of_folds: Sequence[Member],
    folds: Sequence[Fold],
    examples: Examples,
    sample: Array,
    masks: Sequence[Array],
    seed: int,
) -> list[Importance]:
    """Each mask marks (channels, frequencies), and is tried on every window of the sample."""
    if not masks:
        return []
    labels, within = examples.labels, examples.correlated_within
    rng = np.random.default_rng(seed)
    pairs = []
    outputs = []
    for member, fold in zip(of_folds, folds, strict=True):
        if len(index := np.intersect1d(fold.test, sample)):
            # Donors are held out too, unless the fold holds out just one label.
            donors = np.empty_like(index)
            for rows in grouped(within[index]):
                pool = index[rows]
                if not np.ptp(labels[pool], axis=0).any():
                    pool = sample[within[sample] == within[pool[0]]]
                donors[rows] = rng.permutation(pool)[: len(rows)]
            pairs.append([index, donors])
            outputs.append(_outputs(member, examples, index, donors, masks))
    index, donors = np.hstack(pairs)
    intact, *occluded = np.concatenate(outputs, axis=1)
    return _importances(labels[index], labels[donors], within[index], intact, occluded)


def _outputs(
    member: Member, examples: Examples, index: Array, donors: Array, masks: Sequence[Array]
) -> Array:
    """Return (1 + masks, windows, outputs): intact, and with what each mask marks from the donor.

    The signal steps act first. Steps with state are given no past, since the windows lie far apart.
    """
    outputs = np.empty((1 + len(masks), len(index), len(examples.classes)))
    people = examples.metadata.subject[index] if member.needs_calibration else np.zeros_like(index)
    read = member.read(examples.windows)
    for person in np.unique(people):
        run = DecoderRun(_calibrated(member, examples, person))
        of_person = np.flatnonzero(people == person)
        for batch in batches(read.subset(index[of_person]), _MAX_SAMPLES_AT_ONCE):
            rows = of_person[batch]
            windows, times = read[index[rows]], examples.metadata.stop[index[rows]]
            beside = read.auxiliary_windows(index[rows])
            difference = fft.dct(read[donors[rows]] - windows)
            each = _features_by_mask(member, windows, difference, masks, beside)
            for number, features in enumerate(each):
                decoded = run.push_extracted(times, [features], np.zeros(len(rows), dtype=bool))
                outputs[number, rows] = decoded.outputs
    return outputs


def _features_by_mask(
    member: Member, windows: Array, difference: Array, masks: Sequence[Array], beside: Array | None
) -> Iterator[Array]:
    """Yield the intact windows' features, and then those with each mask's share of `difference`.

    A channel's descriptors depend on no other channel, so only the changed ones are taken again.
    """
    intact = occluded_features(member, windows, np.zeros_like(difference), beside)
    yield intact.copy()
    for mask in masks:
        if isinstance(member.extractor, SignalDescriptors) and mask.ndim == 2:
            changed, features = mask.any(axis=1), intact.copy()
            change = difference[:, changed] * mask[changed]
            features[:, changed] = occluded_features(member, windows[:, changed], change, beside)
            yield features
        else:
            yield occluded_features(member, windows, difference * mask, beside)


def _calibrated(member: Member, examples: Examples, subject: int) -> Decoder:
    if member.needs_calibration:
        rows = np.flatnonzero(examples.metadata.subject == subject)
        windows = examples.windows.subset(rows[evenly(len(rows), _WINDOWS_FOR_CALIBRATION)])
        features = member.extract(windows)
        member = member.calibrated(lambda: [features])
    return Decoder([member])


def _importances(
    labels: Array, donor_labels: Array, within: Array, intact: Array, occluded: Sequence[Array]
) -> list[Importance]:
    """Regress each change of the output on the donor's label, with the window's own allowed for."""
    if labels.ndim == 2:
        scale = nonzero_sd(labels)
        true, donor = labels / scale, donor_labels / scale
        before, *after = (outputs / scale for outputs in (intact, *occluded))
    else:
        true, donor = np.eye(intact.shape[1])[[labels, donor_labels]]
        before, *after = map(log_odds, (intact, *occluded))
    true = centred(true, within)

    def residual(values: Array) -> Array:
        values = centred(values, within)
        return values - true @ np.linalg.lstsq(true, values, rcond=1e-10)[0]

    donor = residual(donor)
    full_effect = (before * true).sum() / max(np.square(true).sum(), 1e-30) * np.square(donor).sum()
    if not full_effect > 1e-9:  # A model that does not follow the labels has no share to give.
        full_effect = np.inf
    importances = []
    key = headline(labels)
    score = scores(labels, intact, within)[key]
    for changed, outputs in zip(after, occluded, strict=True):
        terms = (residual(changed - before) * donor).sum(axis=1) / full_effect
        error = np.sqrt(len(terms)) * terms.std()
        without = scores(labels, outputs, within)[key]
        importances.append(Importance(float(terms.sum()), float(error), score, without))
    return importances
