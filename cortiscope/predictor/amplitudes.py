"""Whether a recording has the unit and the gain of a predictor's training data."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cortiscope.io.amplitude import PLAUSIBLE_SD, probe_deviations, typical_amplitude
from cortiscope.io.channels import MICROVOLT, UNIT_RATIO, modern_name
from cortiscope.io.recording import Recording
from cortiscope.studies.amplitude_checks import unit_fault
from cortiscope.studies.montage import Montage
from cortiscope.studies.reconstruction import reads_as_it_is
from cortiscope.studies.repair_limits import FEWEST_LEFT
from decoders.preprocessing import Pipeline
from decoders.repair import Repair
from features.errors import Advice, InputError, warn

_SUSPICIOUS_GAIN = 5.0


class AmplitudeCheck(NamedTuple):
    pipeline: Pipeline
    trained: Mapping[str, float]
    """The median SD of each channel or pair. Version 0.1 stored none."""
    typical: float | None
    """The median of them all, in µV."""
    repair: Repair | None

    def __call__(self, recording: Recording) -> None:
        """Refuse a recording in another unit than the training data's, and warn of another gain."""
        if fault := self.unit_fault(recording):
            raise InputError(f"{recording.name}: {fault}")
        self.warn_of_gain(recording)

    def unit_fault(self, recording: Recording) -> Advice | None:
        """Say why the unit must be wrong, if so. A dead input is not taken for a wrong unit."""
        expected = self.expected(recording)
        fault = unit_fault(recording, expected, "the training data")
        if not (fault and self.repair and len(expected) > FEWEST_LEFT):
            return fault
        sds = np.fmax.reduce(probe_deviations(recording.derived(list(expected), missing_ok=True)))
        ratios = np.nan_to_num(sds / [*expected.values()])
        dead = ratios * UNIT_RATIO / 2 < np.median(ratios)
        dead &= ~np.isin(list(expected), self.pipeline.auxiliary)
        live = {name: sd for row, (name, sd) in enumerate(expected.items()) if not dead[row]}
        return unit_fault(recording, live, "the training data")

    def warn_of_gain(self, recording: Recording) -> None:
        trained, actual = self.typical, typical_amplitude(self._electrodes(recording))
        if trained and actual and not 1 / _SUSPICIOUS_GAIN < actual / trained < _SUSPICIOUS_GAIN:
            warn(
                f"{recording.name} has amplitudes of about {actual:.3g} µV, and the training data "
                f"had {trained:.3g} µV. Check its gain before you trust the predictions.",
                gravity="grave",
                heading="Some recordings have other amplitudes than the training data.",
            )

    def expected(self, recording: Recording) -> Mapping[str, float]:
        """Return each channel's SD in training. A channel that training lacked gets the median."""
        pipeline, trained = self.pipeline, self.trained
        if trained and not self._is_solved_for(recording):
            return trained
        usual = {unit: float(np.sqrt(low * high)) for unit, (low, high) in PLAUSIBLE_SD.items()}
        usual[MICROVOLT] = self.typical or 0.0
        units = dict(zip(pipeline.channels, pipeline.units, strict=True))
        for unit in set(pipeline.units):
            if sds := [sd for name, sd in trained.items() if units.get(name) == unit]:
                usual[unit] = float(np.median(sds))
        by_electrode = {modern_name(name): sd for name, sd in trained.items()}
        electrodes = self._electrodes(recording)
        channels = (electrodes.channels[index] for index in electrodes.brain_channels())
        return {name: trained[name] for name in pipeline.auxiliary if name in trained} | {
            channel.name: by_electrode.get(modern_name(channel.name), usual[channel.unit])
            for channel in channels
            if usual.get(channel.unit)
        }

    def _is_solved_for(self, recording: Recording) -> bool:
        return self.repair is not None and not reads_as_it_is(self.pipeline, recording)

    def _electrodes(self, recording: Recording) -> Recording:
        if self._is_solved_for(recording):
            montage = Montage(self.pipeline, recording, repair=self.repair)
            return montage.recording.pick(montage.electrodes.tolist())
        return recording.pick(recording.derivation(self.pipeline.recorded).picks)
