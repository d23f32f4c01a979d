"""The methods' sentences on the data, and on its preprocessing and repair."""

from collections.abc import Iterator

from cortiscope.io.wording import conditions, counted, joined, listed, subject_noun
from cortiscope.reports.runs.methods.model import in_hertz
from cortiscope.studies.noise_check import NOISY
from cortiscope.training.building import build
from cortiscope.training.config import RunConfig, TrainConfig
from cortiscope.training.results import RunResult, TaskResult
from cortiscope.training.state_results import StateResult
from cortiscope.training.word_results import WordResult
from decoders.preprocessing import Pipeline

_FAULTS = {
    "missing": "with missing samples",
    "flat": "with flat signal",
    "clipped": "with clipped signal",
    "marked": "marked as bad",
    "artefact": "with gross artefacts",
}
_LABEL_SETTINGS = {
    "offset": "Events were shifted by {} s.",
    "trial_seconds": "Each event was taken to last {} s.",
    "unmarked": "Time that no event marked was labelled {}.",
}


def data_sentences(run: RunResult, settings: RunConfig) -> Iterator[str]:
    scored, noun = run.scored, subject_noun(run.scored.scored_by)
    table, examples = scored.cohort.table, scored.cohort.examples
    recordings = counted(
        table["path"].nunique(), "simulated recording" if scored.cohort.simulated else "recording"
    )
    yield f"We analysed {recordings} of {counted(len(scored.subject_windows), noun)}."
    if examples.continuous:
        units = zip(scored.names, scored.cohort.target_units, strict=True)
        targets = joined(f"{name} ({unit})" if unit else name for name, unit in units)
        yield f"The model estimated {targets}."
    elif not isinstance(scored, StateResult):
        subjects = examples.metadata.subject
        example = "utterance" if isinstance(scored, WordResult) else "window"
        classes = (
            f"{name} ({counted(int(members.sum()), example)} of "
            f"{counted(len(set(subjects[members])), noun)})"
            for label, name in enumerate(scored.names)
            if (members := examples.labels == label).any()
        )
        yield f"The classes were {joined(classes)}."
    if where := scored.cohort.where:
        yield f"Only data with {conditions(where)} were used."
    data = build(settings.data)  # It has read what may be typed as text, a list or a mapping.
    if isinstance(getattr(data, "subjects", None), list):
        yield f"The {noun}s were chosen from the study by name."
    for count, lack in (
        (scored.cohort.unselected_subjects, "no data of the kind that was analysed"),
        (scored.cohort.unusable_subjects, "no usable window"),
    ):
        if count:
            yield f"We left out {counted(count, f'further {noun}')} with {lack}."
    if mapping := getattr(data, "mapping", None):
        pairs = (f"{label} as {name or 'no class'}" for label, name in mapping.items())
        yield f"The recorded labels were read as follows: {listed(pairs)}."
    for key, sentence in _LABEL_SETTINGS.items():
        if value := getattr(data, key, None):
            yield sentence.format(value)
    if (
        isinstance(settings, TrainConfig)
        and isinstance(aside := settings.split.set_aside, list)
        and aside
    ):
        yield f"We set aside {counted(len(aside), f'further {noun}')} before any model was fitted."
    if run.novelty and run.novelty.new_subjects and (seen := run.novelty.seen_in_training):
        yield f"We left out {counted(len(seen), noun)} on whom the model had been trained."
    if data.exclude:
        yield f"These channels were excluded: {listed(data.exclude)}."


def preprocessing_sentences(pipeline: Pipeline, scored: TaskResult) -> Iterator[str]:
    reference = "with the reference as recorded"
    if pipeline.reference:
        average = pipeline.reference == pipeline.referenced
        mean = (
            "the common average" if average else f"the mean of {joined(pipeline.reference, most=8)}"
        )
        reference = f"re-referenced to {mean}"
    channels = pipeline.channels
    yield f"We used {counted(len(channels), 'channel')} ({listed(channels, 32)}), {reference}."
    if pipeline.sources:
        courses = counted(len(pipeline.sources), "source time course")
        yield f"Filters from a head model turned them into {courses}."
    design, samplings = pipeline.design, pipeline.samplings
    rates = sorted({sampling.sfreq for sampling in samplings})
    steps = [f"resampled to {joined(f'{rate:g}' for rate in rates)} Hz"]
    if pipeline.highpass:
        steps.append(
            f"high-pass filtered at {pipeline.highpass:g} Hz "
            f"(Butterworth, order {design.highpass_order})"
        )
    if mains := [f"{hz:g}" for hz in pipeline.notch if hz < rates[-1] / 2]:
        steps.append(
            f"notch filtered at {joined(mains)} Hz with harmonics ({design.notch_width:g} Hz wide)"
        )
    if bands := sorted({band for sampling in samplings for band in sampling.stop_bands}):
        edges = ((low, min(high, rates[-1] / 2)) for low, high in bands)
        steps.append(
            f"band-stop filtered at {in_hertz(edges)} (Chebyshev II, {design.stop_decibels:g} dB)"
        )
    highest = max(sampling.max_frequency for sampling in samplings)
    yield f"The signal was {joined(steps)}. All filters were causal."
    yield (
        f"It was cut into windows of {pipeline.window:g} s every {pipeline.hop:g} s, and analysed "
        f"up to {highest:g} Hz."
    )
    left_out = {fault: count for fault, count in scored.cohort.left_out.items() if count}
    faults = joined(f"{count:,} {_FAULTS.get(fault, fault)}" for fault, count in left_out.items())
    yield (
        "Each window was checked for missing, flat and clipped signal, for gross artefacts, and "
        "for the recording's own marks of bad signal. "
        + (
            f"That excluded {counted(sum(left_out.values()), 'window')} ({faults})"
            if faults
            else "That excluded none"
        )
        + f", and {len(scored.cohort.table):,} were scored."
    )
    yield from _repair(pipeline, scored)


def _repair(pipeline: Pipeline, scored: TaskResult) -> Iterator[str]:
    repairs, limits = scored.cohort.repairs, pipeline.quality
    if not repairs.windows:
        return
    fitted_to = "each fold's training data" if scored.cross_validated else "the training data"
    yield (
        f"In {repairs.windows:,} of those, electrodes were faulty or absent: "
        f"{listed(repairs.electrodes, 8)}. They were estimated from the others, as their "
        f"conditional mean under the covariance of {fitted_to} in each band, with a stand-in for "
        "the variance that remained."
    )
    if scored.cross_validated and set(scored.cohort.examples.channel_types) == {"eeg"}:
        yield "In the windows that a model was fitted to, spherical splines gave that covariance."
    if any(NOISY in electrode.causes for electrode in repairs.electrodes):
        yield (
            f"An electrode counted as noisy if it was over {limits.noise_ratio:g} times as large "
            "as most, and its signal reached no other (after Bigdely-Shamlo et al. 2015)."
        )
