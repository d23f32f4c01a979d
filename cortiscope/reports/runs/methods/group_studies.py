"""The methods of the search for confounds, and of the comparison of groups."""

from collections.abc import Iterator

from cortiscope.io.wording import counted, joined, listed
from cortiscope.reports.runs.methods.model import in_hertz, named_bands, phrase
from cortiscope.studies.covariates import FILES
from cortiscope.training.descriptor_results import DescriptorComparison
from cortiscope.training.label_results import LabelResult
from cortiscope.training.subject_signal import SignalReading
from decoders.statistics.confounding import CONDITIONAL_SHUFFLES
from decoders.statistics.permutation import PERMUTATIONS
from features.oscillations.descriptors import OVERALL
from features.spectral.measures import COUPLING, coupling_for
from features.statistics import ALPHA

_FILE_COVARIATES = {
    "mains": "power at the mains frequency before the notch",
    "faulty signal": "the share of faulty signal",
    "length": "recording length",
    "date": "recording date",
    "order": "the order of the recordings",
}


def confound_sentences(scored: LabelResult) -> Iterator[str]:
    if scored.covariates is None:
        return
    if not (tests := scored.covariates.tests):
        yield "Confounds were sought, but no covariate varied enough to be tested."
        return
    names = {
        name: _FILE_COVARIATES.get(name, name) if test.covariate.source == FILES else name
        for name, test in tests.items()
    }
    sides = sorted({"within" if test.within else "between" for test in tests.values()})
    yield (
        f"We tested whether the {'target' if scored.cohort.examples.continuous else 'label'} was "
        f"associated with {joined(names.values())}, {joined(sides)} subjects (at most "
        f"{PERMUTATIONS:,} permutations), with a step-down correction for the family-wise error "
        f"(alpha {ALPHA:g}; Westfall and Young 1993)."
    )
    if flagged := [names[name] for name in scored.confound_effects]:
        yield (
            f"For {joined(flagged)}, we then tested whether the held-out outputs depended on the "
            "covariate given the label, and on the label given the covariate (partial and full "
            f"confounder tests, after Spisak 2022; {CONDITIONAL_SHUFFLES:,} permutations), and "
            "scored the model at equal levels of the covariate, as far as the classes shared any."
        )


def measure_sentences(comparison: DescriptorComparison) -> Iterator[str]:
    if reading := comparison.measures.reading:
        yield from _spectral_sentences(comparison, reading)
    if oscillations := comparison.measures.oscillations:
        yield f"For each {comparison.unit}, we averaged {phrase(oscillations.describer)}."
        if oscillations.searched and oscillations.searched < oscillations.windows.shape[1]:
            yield f"In each window, {oscillations.searched} of the channels were searched, in turn."
    if (seconds := comparison.measures.seconds) is not None:
        length = f"{seconds.median():,.0f} s"
        if round(seconds.min()) < round(seconds.max()):
            length = f"a median of {length} (range {seconds.min():,.0f} to {seconds.max():,.0f} s)"
        yield f"Each spectrum rested on {length} of signal, spread evenly over what was usable."
    if states := comparison.states:
        yield f"Measures were taken separately in each state ({listed(states)})."


def _spectral_sentences(comparison: DescriptorComparison, reading: SignalReading) -> Iterator[str]:
    pipeline, bands, spectra = reading.pipeline, reading.bands, comparison.measures.spectra
    assert spectra is not None
    step = spectra.columns.to_series().diff().min()
    yield (
        f"Apart from the model, each {comparison.unit}'s spectrum was estimated over "
        f"{in_hertz([bands[OVERALL]])} by Welch's method (Welch 1967), with Hann tapers and in "
        f"steps of {step:.2g} Hz, "
        f"{'for each channel' if reading.by_channel else 'and averaged over the channels'}."
    )
    named = named_bands({name: band for name, band in bands.items() if name != OVERALL})
    yield f"Absolute and relative power were taken in bands ({named}), leaving out the mains."
    if any(name.endswith("aperiodic slope") for name in comparison.measures.units):
        yield (
            "A power law was fitted for the aperiodic slope and offset, and peak frequencies were "
            "read from what stood above it (after Donoghue et al. 2020)."
        )
    coupling = coupling_for(pipeline.sfreq, round(pipeline.window * pipeline.sfreq), bands)
    if coupling and any(name.endswith(COUPLING) for name in comparison.measures.units):
        yield (
            "Theta-gamma coupling was the modulation index (Tort et al. 2010) of the amplitude at "
            f"{in_hertz([coupling.amplitude_band])} by the phase at "
            f"{in_hertz([coupling.phase_band])}, less the mean index of phase-shifted surrogates."
        )
    if reading.pairs:
        yield f"Coherence was averaged within each band, for {joined(reading.pairs)}."


def difference_sentences(comparison: DescriptorComparison) -> Iterator[str]:
    if comparison.tests is None:
        return
    design, unit = comparison.design, comparison.unit
    yield (
        f"With the {unit} as the unit, each measure was compared with that of "
        f"{design.classes[design.reference]} by Welch's t and {PERMUTATIONS:,} permutations of the "
        f"labels{'' if comparison.measures.reading else f' within {unit}s'} (two-sided)."
    )
    if group := comparison.group:
        yield f"Labels were permuted within each mixed {group}, and between those of one class."
    if design.allowed_for:
        yield (
            f"A linear model allowed for {joined(each.description for each in design.allowed_for)}"
            ", and the part of the label that it did not explain was permuted "
            "(Winkler et al. 2014)."
        )
    if design.moderator:
        yield f"The label's interaction with {design.moderator.name} was tested too."
    if lacking := int((~design.known).sum()):
        yield f"Because of missing covariates, these tests left out {counted(lacking, unit)}."
    yield (
        f"One step-down correction for the family-wise error covered all "
        f"{counted(len(comparison.tests.differences), 'test')} (alpha {ALPHA:g}; Westfall and "
        "Young 1993). Effect sizes are Hedges' g (Hedges 1981), with uncorrected 95% intervals."
    )
