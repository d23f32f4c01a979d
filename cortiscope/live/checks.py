"""What a stream must be before anything is predicted from it."""

from collections.abc import Sequence

from cortiscope.io.amplitude import PLAUSIBLE, typical_amplitude
from cortiscope.io.channels import MICROVOLT
from cortiscope.io.recording import Recording
from cortiscope.live.runner import Runner
from cortiscope.studies.unit_checks import unit_fault, usual_amplitudes
from features.errors import InputError

# Units differ by a thousand.
_SAME_UNIT = 30.0


def check_amplitudes(recording: Recording, runners: Sequence[Runner]) -> None:
    """Refuse the channels that the predictors read, or else all, if their unit must be wrong."""
    for runner in runners:
        runner.predictor.check_amplitude(recording)
        refuse_implausible(runner.montage.recording, runner.predictor.card.amplitude)
    if not runners:
        refuse_implausible(recording, None)


def check_calibration_units(stream: Recording, calibrate: Sequence[Recording]) -> None:
    """Refuse a recording that would set a protocol's thresholds in another unit."""
    for recording in calibrate:
        brain = [stream.channels[index].name for index in stream.brain_channels()]
        shared = [name for name in brain if name in recording.channel_names]
        expected = usual_amplitudes([stream], shared) if shared else {}
        if fault := unit_fault(recording, expected, "the stream"):
            raise InputError(f"{recording.name}: {fault}")


def refuse_implausible(recording: Recording, known: float | None) -> None:
    """Amplitudes near a `known` one in µV pass: a predictor may be trained on the same mistake."""
    for unit, (low, high) in PLAUSIBLE.items():
        found, like = typical_amplitude(recording, unit), known if unit == MICROVOLT else None
        if found is None or low <= found <= high:
            continue
        if like and 1 / _SAME_UNIT < found / like < _SAME_UNIT:
            continue
        remedy = "Give the true unit with --unit, or check" if unit == MICROVOLT else "Check"
        raise InputError(
            f"{recording.name} has amplitudes of about {found:.2g} {unit}, where {low:g} to "
            f"{high:g} {unit} were expected. {remedy} the electrodes and the amplifier's gain."
        )
