"""What `detect hfo` or `detect spikes` found, in a sentence."""

from typing import NamedTuple

import numpy as np

from cortiscope.detection.signals import Signals
from cortiscope.io.channels import is_scalp_montage
from cortiscope.io.wording import counted, joined, listed, score
from features.arrays import Array
from features.epilepsy.hfo import HfoMethod
from features.epilepsy.kinds import FALSE, FAST, HFO_KINDS, MUSCLE, SPIKE, kinds_of
from features.epilepsy.rates import Census, heartbeat_channels
from features.epilepsy.reference import Reference
from features.epilepsy.search import Method
from features.epilepsy.sites import Criteria, epileptogenic

_MAX_RATES_NAMED = 3


class EpilepsyFindings(NamedTuple):
    """The ripples or spikes of one recording, and how they were sought."""

    signals: Signals
    method: Method
    census: Census
    criteria: Criteria
    zone: Array | None
    reference: Reference | None

    @property
    def pulsing(self) -> list[int]:
        """The channels whose spikes recur as regularly as a heartbeat."""
        return [] if isinstance(self.method, HfoMethod) else heartbeat_channels(self.census)

    @property
    def continuous(self) -> list[str]:
        """The channels that are active in the ripple band throughout, from the most active."""
        band = self.census.ripple_band
        if band is None or not isinstance(self.method, HfoMethod):
            return []
        return list(band[band["continuous"]].sort_values("rms", ascending=False)["channel"])

    @property
    def by_kind(self) -> dict[str, Census]:
        """The events of each kind that was sought."""
        kinds = kinds_of(self.census.events)
        sought = [SPIKE]
        if isinstance(self.method, HfoMethod):
            types = [band.trial_type for band in self.method.bands]
            needs = {FAST: "fast_ripple", FALSE: types[0]}
            sought = [kind for kind in HFO_KINDS if needs.get(kind, "ripple") in types]
        return {kind: self.census.only(kinds == kind) for kind in sought}

    @property
    def present(self) -> dict[str, Census]:
        """The events of each kind that was found."""
        return {kind: census for kind, census in self.by_kind.items() if len(census.events)}

    def extended_reference(self) -> Reference:
        """Return the reference set with these ripples added, labelled by the onset zone."""
        assert self.zone is not None
        return (self.reference or Reference.empty()).extended(
            self.census.events, self.zone[self.census.rows], self.signals.electrodes.digest
        )


def epilepsy_summary(findings: EpilepsyFindings, during: str = "") -> str:
    census, seconds = findings.census, findings.census.seconds.sum(axis=1)
    longest = seconds.max()
    span = f"{longest:.3g} s" if longest < 120 else f"{longest / 60:.3g} minutes"
    where = f"{span} of {counted(int(np.count_nonzero(seconds)), 'channel')}{during}"
    types = census.events["trial_type"][kinds_of(census.events) != MUSCLE].value_counts()
    throughout = ""
    if continuous := findings.continuous:
        throughout = (
            f" Active in the ripple band throughout, which hides events: {listed(continuous, 8)}."
        )
    if not len(types):
        sought = "ripple" if isinstance(findings.method, HfoMethod) else "spike"
        return f"No {sought} was found in {where}.{throughout}"
    order = [name for name in ("spike", "ripple", "fast_ripple", "false_ripple") if name in types]
    *first_counts, last = (counted(int(types[name]), name.replace("_", " ")) for name in order)
    events = " and ".join(filter(None, [", ".join(first_counts), last]))
    found = f"Found {events} in {where}."
    if "spike" in types:
        found += " Artefacts and normal sharp waves can pass for spikes, so review them."
    return f"{found} {_leading_rates(census)} {_verdict(findings)}{throughout}"


def _leading_rates(census: Census) -> str:
    rates = census.only(kinds_of(census.events) != MUSCLE).rates()
    leading = [
        f"{census.names[row]} {score(rates.rate[row], (rates.low[row], rates.high[row]), '.1f')}"
        for row in np.argsort(-rates.rate, kind="stable")[:_MAX_RATES_NAMED]
        if rates.count[row]
    ]
    return f"The highest rates a minute, with 95% intervals: {', '.join(leading)}."


def _verdict(findings: EpilepsyFindings) -> str:
    if not findings.criteria.long_enough(findings.census).any():
        return (
            "That is too little signal for a verdict on any site, which takes "
            f"{findings.criteria.minutes:g} minutes."
        )
    rows, names = epileptogenic(findings.census, findings.criteria).rows, findings.census.names
    if not rows:
        return "No site meets the criteria for a putatively epileptogenic one."
    rhythmic = findings.pulsing
    sites = [names[row] for row in rows if row not in rhythmic]
    beating = [names[row] for row in rows if row in rhythmic]
    verdict = f"By the criteria, putatively epileptogenic: {listed(sites, 6)}. " if sites else ""
    if sites and is_scalp_montage(names):
        verdict += "On the scalp, healthy people's eye movements can meet them too. "
    if beating:
        verdict += (
            f"The spikes on {joined(beating, most=4)} recur at regular intervals, like heartbeats "
            "or periodic discharges. Compare them with an ECG."
        )
    return verdict.strip()
