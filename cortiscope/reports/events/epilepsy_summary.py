"""What was found of epileptic events, in a sentence."""

from typing import NamedTuple

import numpy as np

from cortiscope.detection.signals import Signals
from cortiscope.io.channels import is_scalp_montage
from cortiscope.io.wording import counted, listed
from features.arrays import Array
from features.epilepsy.hfo import HfoMethod
from features.epilepsy.kinds import FALSE, FAST, HFO_KINDS, MUSCLE, SPIKE, kinds_of
from features.epilepsy.pulse import pulsing
from features.epilepsy.rates import Census
from features.epilepsy.reference import Reference
from features.epilepsy.search import Method
from features.epilepsy.sites import Criteria, epileptogenic


class Findings(NamedTuple):
    signals: Signals
    method: Method
    census: Census
    criteria: Criteria
    zone: Array | None
    reference: Reference | None

    @property
    def pulsing(self) -> list[int]:
        return [] if isinstance(self.method, HfoMethod) else pulsing(self.census)

    @property
    def by_kind(self) -> dict[str, Census]:
        """Of the kinds that were sought."""
        kinds, sought = kinds_of(self.census.events), [SPIKE]
        if isinstance(self.method, HfoMethod):
            types = [band.trial_type for band in self.method.bands]
            needs = {FAST: "fast_ripple", FALSE: types[0]}
            sought = [own for own in HFO_KINDS if needs.get(own, "ripple") in types]
        return {own: self.census.only(kinds == own) for own in sought}

    @property
    def present(self) -> dict[str, Census]:
        """Of the kinds that were found."""
        return {kind: own for kind, own in self.by_kind.items() if len(own.events)}


def summary(found: Findings) -> str:
    census, seconds = found.census, found.census.seconds.sum(axis=1)
    if not seconds.any():
        return "No channel has sound signal, so nothing was searched."
    longest = seconds.max()
    span = f"{longest:.3g} s" if longest < 120 else f"{longest / 60:.3g} minutes"
    where = f"{span} of {counted(int(np.count_nonzero(seconds)), 'channel')}"
    types = census.events["trial_type"][kinds_of(census.events) != MUSCLE].value_counts()
    if not len(types):
        sought = "ripple" if isinstance(found.method, HfoMethod) else "spike"
        return f"No {sought} was found in {where}."
    order = [own for own in ("spike", "ripple", "fast_ripple", "false_ripple") if own in types]
    *some, last = (counted(int(types[own]), own.replace("_", " ")) for own in order)
    events = " and ".join(filter(None, [", ".join(some), last]))
    return f"Found {events} in {where}. {_verdict(found)}"


def _verdict(found: Findings) -> str:
    rows, names = epileptogenic(found.census, found.criteria).rows, found.census.names
    if not rows:
        return "No site meets the criteria for a putatively epileptogenic one."
    doubted = found.pulsing
    sites, beating = ([names[r] for r in rows if (r in doubted) == own] for own in (False, True))
    verdict = f"By the criteria, putatively epileptogenic: {listed(sites, 6)}. " * bool(sites)
    if sites and is_scalp_montage(names):
        verdict += "On the scalp, healthy people's eye movements can meet them too. "
    if beating:
        verdict += (
            f"The spikes on {listed(beating, 4)} keep a pulse, as heartbeats or periodic "
            "discharges do. Compare them with an ECG."
        )
    return verdict.strip()
