"""From a recording to the windows that a predictor decodes, with the checks on the way."""

from collections import Counter
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

from cortiscope.io.channels import MissingChannelError
from cortiscope.io.progress import track
from cortiscope.io.readers import read
from cortiscope.io.recording import Recording, without_bad_marks
from cortiscope.predictor.amplitudes import AmplitudeCheck
from cortiscope.predictor.repairs import Repairs
from cortiscope.studies.montage import Montage
from cortiscope.studies.repair_limits import FEWEST_LEFT, refuse_lacking
from cortiscope.studies.windower import Batch, refuse_if_all_faulty, warn_of_faults, window_batches
from decoders.preprocessing import Pipeline
from decoders.repair import MAX_INPUTS, Repair
from features.errors import InputError
from features.quality import is_usable


def open_recordings(
    recording: Any,
    calibrate: Any = None,
    use_bad_channels: bool = False,
    sfreq: float | None = None,
    unit: str | None = None,
    rename: Mapping[str, str] | None = None,
    encoding: str | None = None,
) -> list[Recording]:
    """Return the recording, and then those to calibrate on."""
    if not isinstance(calibrate, list | tuple):
        calibrate = [] if calibrate is None else [calibrate]
    read_recording = partial(read, sfreq=sfreq, unit=unit, rename=rename, encoding=encoding)
    opened = list(map(read_recording, (recording, *calibrate)))
    return list(map(without_bad_marks, opened)) if use_bad_channels else opened


class WindowReader(NamedTuple):
    """Reads any recording as one predictor needs it."""

    pipeline: Pipeline
    repair: Repair | None
    amplitude_check: AmplitudeCheck

    @property
    def why_no_repair(self) -> str:
        """What to tell the user, if training the predictor again would give it a `repair`."""
        if self.repair or not FEWEST_LEFT < len(self.pipeline.inputs) <= MAX_INPUTS:
            return ""
        return "This predictor is too old to estimate a lost channel. Retraining would allow it."

    def montage(self, recording: Recording) -> Montage:
        """Raises a `MissingChannelError` if channels are absent, and cannot be estimated."""
        if self.why_no_repair:
            refuse_lacking(self.pipeline, recording, self.why_no_repair)
        amplitudes = self.amplitude_check.expected(recording)
        return Montage(self.pipeline, recording, amplitudes, self.repair)

    def checked_montage(self, recording: Recording, name: str = "this predictor") -> Montage:
        """Return the montage, or refuse a recording that lacks channels or is in a wrong unit."""
        try:
            montage = self.montage(recording)
        except MissingChannelError as error:
            raise InputError(error.explained(f", which {name} needs")) from error
        self.amplitude_check(recording)
        return montage

    def check_usable(self, recording: Recording) -> None:
        """Refuse a recording that would give no prediction. This reads until a window is usable."""
        for batch in self.batches(self.checked_montage(recording), None, all_faulty_ok=False):
            if is_usable(batch.quality).any():
                return

    def batches(
        self, montage: Montage, activity: str | None, all_faulty_ok: bool
    ) -> Iterator[Batch]:
        """Yield all the windows, and then warn of their faults. `activity` labels the progress."""
        picked = montage.recording
        segments = picked.source.segments
        batches = chain(*(window_batches(self.pipeline, montage, part) for part in segments))
        qualities = Counter[str]()
        faults = Counter[str]()
        repairs = Repairs(self.pipeline)
        chunks = sum(map(picked.count_chunks, segments))
        for batch in track(batches, activity, chunks) if activity else batches:
            qualities.update(batch.quality)
            faults += batch.faults
            repairs.add(batch.onsets, batch.quality, batch.windows.losses)
            yield batch
        if not qualities:
            longest = max(part.stop - part.first for part in segments) / picked.sfreq
            raise InputError(
                f"{picked.name} has only {longest:g} s of unbroken signal, which is shorter "
                f"than this predictor's window of {self.pipeline.window:g} s. Give a longer one."
            )
        if not all_faulty_ok:
            refuse_if_all_faulty(montage, qualities, faults, self.why_no_repair)
        warn_of_faults(picked.name, qualities, faults, "have no prediction")
        repairs.warn(picked.name)
