"""`model=auto`: the families of features that suit the data, weighed on inner folds.

Method: Default model
---------------------
`model=auto` fits those of these members that suit the study:

- `covariance`: [covariances in bands](#covariances-in-bands), under a linear head. Always.
- `baf`: each channel's spectrum, as BAFs in equal bands of about 1 Hz. Always.
- `descriptors`: each channel's [`Descriptors`](decoders.md#descriptors), under a linear head.
  Always.
- `trees`: the same, under [`BoostedTrees`](decoders.md#boostedtrees). Not in [small
  studies](#small-studies).
- `lines`: [`SpectralLines`](decoders.md#spectrallines), if one class has a line that the others
  lack. Not in small studies.
- `evoked`: [`EvokedResponses`](decoders.md#evokedresponses), for classes, if windows last at most 6
  s and most events give just one or two.
- `measures`: [`SpectralMeasures`](decoders.md#spectralmeasures), pooled over the channels, if each
  subject has one class and windows last 2 s or more.

Where windows overlap by more than half, it trains on a sample of them, and at most on 10,000. With
over 40 channels that limit falls, down to 2,000. Every window is still scored. `members` in
`metrics.json` has each member's weight and its own held-out score. A member with 15% of the weight
or more is [explained](#explaining-each-kind-of-model), and its flags are the run's.

[Epochs of sleep](#sleep-staging) and rare episodes have other members, unless `model.members` names
some. For episodes, such as seizures, there are two with fixed weights. Both are boosted trees on
the descriptors, and on their difference from their mean over the last 600 s. Seizures arise in
another place in each person, so `pooled`, with two thirds of the weight, sees only each feature's
least, mean and greatest value over the channels. `trees` sees every channel. `model.members` or
`episodes=false` brings back the inner folds. They were
[scored](../benchmarks.md#seizures-by-event-simulated) on simulated seizures only.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from decoders.auto import small_studies
from decoders.auto.inner_folds import inner_split, validated, weighed
from decoders.auto.staging import are_scored_epochs, staging_chains
from decoders.chain import Chain, Model
from decoders.context import Context, label_duration
from decoders.decoder import Decoder, Member
from decoders.examples import Examples
from decoders.extractors import (
    Bafs,
    Covariances,
    Descriptors,
    EvokedResponses,
    SpectralLines,
    SpectralMeasures,
)
from decoders.extractors.bands import checked_limit
from decoders.heads.boosting import BoostedTrees
from decoders.heads.tuning import TUNING_WINDOWS, TunedHead
from decoders.inference import ENOUGH_FOR_A_FIT
from decoders.preprocessing import FLAT_SHARE, Sampling
from decoders.steps import Head
from decoders.training import Training
from decoders.transforms import ChannelPooling, TangentSpace
from features.arrays import Array, evenly
from features.errors import InputError, check_choice, warn

_OF_SLEEP = ("rules", "epochs", "night")
_GENERAL = ("covariance", "baf", "descriptors", "trees", "lines", "evoked", "measures")
MEMBERS = (*_GENERAL, "pooled", *_OF_SLEEP)
_OF_EPISODES = {"pooled": 2 / 3, "trees": 1 / 3}
"""Their weights are fixed. Inner folds judge a member by its usual window, but false alarms come
from its worst few in a thousand."""
_OF_SMALL_STUDIES = {"covariance": 1.0, "baf": 0.5, "descriptors": 1.0, "measures": 2.0}
"""The members' weights before any evidence. Groups most often differ in the spectral measures."""

_ENOUGH_WINDOWS = 2000
_MAX_CHANNEL_WINDOWS = 400_000
"""This limit on windows times channels keeps a member's training features to about 100 MB."""
_TRIAL_SECONDS = 60.0
"""Labels that last less than this are trials."""
_BASELINE_SECONDS = 120.0
_BACKGROUND_SECONDS = 600.0
"""Several times the length of a seizure, which would otherwise become its own background."""
_MAX_CLOCK_SHARE = 0.2
"""If the time in a row explains this share of the labels' variance, the trees get no context."""
_MAX_EVOKED_SECONDS = 6.0
_MIN_MEASURE_SECONDS = 2.0
_DEFAULT_TRAINING = Training()

T = TypeVar("T")


@dataclass
class AutoModel(Model):
    """`model=auto`: the families of features that suit a study, weighed on inner folds.

    Each family, with a classifier or regression of its own, is a member of the model. The reference
    has [the members](methods.md#default-model) and [their
    weights](methods.md#weights-of-the-default-model).

    Parameters
    ----------
    members
        The members' names, such as `["covariance", "trees"]`. By default, all that suit the study.
    context
        Whether earlier windows count too, where labels change within a recording.
    ahead
        Whether later windows count too. The predictor then takes files, and refuses streams.
    max_frequency
        Where every member's band ends, in Hz. By default 45 on the scalp, and 100 elsewhere.

    Examples
    --------
    >>> import numpy as np
    >>> import decoders
    >>> windows, labels = np.random.default_rng(0).normal(0, 10, (20, 2, 256)), [0, 1] * 10
    >>> windows[1::2, 0] += 20 * np.sin(2 * np.pi * 10 * np.arange(256) / 128)
    >>> model = decoders.AutoModel(members=["covariance", "baf"])
    >>> classifier = decoders.WindowClassifier(model, sfreq=128)
    >>> classifier.fit(windows[4:], labels[4:]).predict(windows[:4])
    array([0, 1, 0, 1])
    """

    members: list[str] | None = None
    context: bool = True
    ahead: bool = False
    max_frequency: float | None = None
    has_several_members = True

    def __post_init__(self) -> None:
        if self.members == []:
            raise InputError("model.members is empty. Name a member, or leave the setting out.")
        for name in self.members or []:
            check_choice("Each of model.members", name, MEMBERS)
        if self.ahead and not self.context:
            raise InputError("model.ahead needs model.context=true. Leave one of the two out.")
        checked_limit(0.0, self.max_frequency)

    def samplings(self, native: float, scalp: bool) -> list[Sampling]:
        return [Bafs(max_frequency=self.max_frequency).sampling(native, scalp)]

    def staging_samplings(self, native: float, scalp: bool) -> list[Sampling]:
        """Nights are long, so the rate is halved where the band allows it."""
        (usual,) = self.samplings(native, scalp)
        spare = usual.max_frequency <= FLAT_SHARE * usual.sfreq / 2
        return [replace(usual, sfreq=usual.sfreq / 2) if spare else usual]

    @property
    def reads_eyes_and_chin(self) -> bool:
        return not {*_OF_SLEEP, "trees"}.isdisjoint(self.members or MEMBERS)

    def fit(self, examples: Examples, seed: int, training: Training = _DEFAULT_TRAINING) -> Decoder:
        if examples.has_episodes and not self.members:
            return self._for_episodes(examples, seed)
        duration = label_duration(examples)
        chains = dict(self._chains(examples, duration if self.context else None))
        asked = self.members or chains.keys() - {"trees", "lines"}
        if small_studies.is_small_study(examples) and set(asked) <= _OF_SMALL_STUDIES.keys():
            chosen = {name: chain for name, chain in chains.items() if name in asked}
            return self._untuned(chosen, examples, seed)
        whole = examples
        sample = _training_sample(examples)
        examples = whole.subset(sample)
        inner = inner_split(examples, seed)
        fitted = self._fit_each(chains, lambda chain: validated(chain, whole, sample, inner, seed))
        return weighed(fitted, examples, inner, np.bincount(whole.strata), duration is not None)

    def _fit_each(self, chains: dict[str, Chain], fit: Callable[[Chain], T]) -> dict[str, T]:
        """Fit the members, less those that turn out not to suit the examples."""
        fitted, faults = {}, []
        # The fits are small, and BLAS's threads only contend with OpenMP's over them.
        with threadpool_limits(1):
            for name, chain in chains.items():
                try:
                    fitted[name] = fit(chain)
                except InputError as fault:  # such as no spectral lines, or too short a window
                    faults.append(fault)
                    if len(self.members or ()) > 1:
                        warn(f"model.members names {name}, which is left out. {fault}")
        if not fitted:
            raise faults[0] if faults else InputError("None of model.members suits this study.")
        return fitted

    def _untuned(self, chains: dict[str, Chain], whole: Examples, seed: int) -> Decoder:
        sample = small_studies.sample_of(whole)
        examples = whole.subset(sample)

        def fit(chain: Chain) -> tuple[Member, float]:
            member, features, _ = chain.fit_features(whole, seed, sample)
            return small_studies.with_head(member, features, examples, seed)

        return small_studies.weighed(self._fit_each(chains, fit), _OF_SMALL_STUDIES)

    def _for_episodes(self, whole: Examples, seed: int) -> Decoder:
        sample = _training_sample(whole)

        def fit(chain: Chain) -> Member:
            member, features, _ = chain.fit_features(whole, seed, sample)
            assert isinstance(chain.head, Head)
            return replace(member, head=chain.head.fit_part(features, whole.subset(sample), seed))

        fitted = self._fit_each(self._episode_chains(whole), fit)
        members = [replace(member, name=name) for name, member in fitted.items()]
        return Decoder(members, [_OF_EPISODES[name] for name in fitted], pools_log_odds=True)

    def _episode_chains(self, examples: Examples) -> dict[str, Chain]:
        """Where seizures arise, and the background from which they stand out, differ between
        people. So one member is blind to the place, and both see the change from the past."""
        change = Context([_BACKGROUND_SECONDS], subtract=True, ahead=self.ahead, keep=True)
        past = [change] if self.context and not _tells_the_time(change, examples) else []
        return {
            "pooled": Chain([], [Descriptors()], [*past, ChannelPooling()], BoostedTrees()),
            "trees": Chain([], [Descriptors()], [*past], BoostedTrees()),
        }

    def _chains(self, examples: Examples, duration: float | None) -> Iterator[tuple[str, Chain]]:
        """Yield the members that may suit these examples. A `duration` of the labels gives context.

        A lasting state shows in its past too, which is therefore added. The past of a brief trial
        shows the person and the drift instead, and is subtracted. Some members get no context, so
        that a clip with no past still has an answer.
        """
        staged = are_scored_epochs(examples)
        of_trials = duration is not None and duration < _TRIAL_SECONDS and not staged
        baseline = (
            [Context([_BASELINE_SECONDS], subtract=True, ahead=self.ahead)] if of_trials else []
        )
        recent = max(30.0, 1.5 * examples.seconds)
        past = (
            baseline
            if of_trials or duration is None
            else [Context([recent, 6 * recent], ahead=self.ahead)]
        )
        for_trees = [step for step in past if not _tells_the_time(step, examples)]
        linear = TunedHead(tuning_windows=TUNING_WINDOWS)
        by_band, plain = replace(linear, decorrelated_axes=1), replace(linear, decorrelate=False)
        # A fixed basis does as well here as the best one, and all folds share its features.
        equal_bands = Bafs("cosine", max_frequency=self.max_frequency, order="frequency")
        chains = {
            "covariance": Chain([], [Covariances()], [TangentSpace(), *baseline], by_band),
            "baf": Chain([], [equal_bands], [], linear),
            "descriptors": Chain([], [Descriptors()], [*past], linear),
            "trees": Chain([], [Descriptors()], [*for_trees], BoostedTrees()),
            "lines": Chain([], [SpectralLines()], [], plain),
        }
        if _begin_at_events(examples):
            chains["evoked"] = Chain([], [EvokedResponses()], [TangentSpace()], plain)
        of_groups = examples.one_label_each and examples.seconds >= _MIN_MEASURE_SECONDS
        if self.members or (of_groups and not examples.continuous):
            chains["measures"] = Chain([], [SpectralMeasures()], [], plain)
        if "pooled" in (self.members or ()):
            chains |= self._episode_chains(examples)
        if staged:  # The general members are then fitted only if they are named.
            chains = (chains if self.members else {}) | staging_chains(examples, past, plain)
        for name in self.members or MEMBERS:
            if name in chains:
                yield name, chains[name]
            elif self.members:
                warn(f"model.members names {name}, which does not suit this study and is left out.")


def are_fixed_weights(weights: dict[str, float]) -> bool:
    """Whether these are the weights of the members for episodes, which no inner folds chose."""
    return weights == _OF_EPISODES


def _tells_the_time(step: Context, examples: Examples) -> bool:
    """Whether trees could learn the order of a protocol, such as rest first, as means settle."""
    return bool(step.clock_shares(examples).mean() >= _MAX_CLOCK_SHARE)


def _begin_at_events(examples: Examples) -> bool:
    """Whether most trials are so brief that they give just a window or two."""
    windows = np.unique(examples.metadata.trial, return_counts=True)[1]
    brief = examples.seconds <= _MAX_EVOKED_SECONDS and np.median(np.repeat(windows, windows)) <= 2
    return bool(brief) and not examples.continuous


def _training_sample(examples: Examples) -> Array:
    """Leave out windows that add little to those that they overlap, and what memory cannot hold."""
    count, channels, _ = examples.windows.shape
    metadata = examples.metadata
    steps = np.diff(metadata.stop)[np.diff(metadata.trial) == 0]
    overlap = examples.seconds / np.median(steps[steps > 0]) if (steps > 0).any() else 1.0
    distinct = count / max(overlap / 2, 1) if 2 * len(steps) > count else count
    most = max(
        min(round(distinct), _MAX_CHANNEL_WINDOWS // channels, ENOUGH_FOR_A_FIT), _ENOUGH_WINDOWS
    )
    return evenly(count, most, examples.balanced_by)
