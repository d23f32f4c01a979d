"""What the page asks before a predictor runs, where `predict` would ask for an option.

Method: Viewer questions
------------------------
Where a command would ask for an option, the viewer asks on the page, and may suggest an answer:

- For a file that does not state its rate, unit, signal or encoding, it suggests a unit from the
  amplitudes, and a rate from the file's name or its mains hum.
- For a channel that a predictor lacks, it suggests one whose name singles it out, such as `ch3_C3`
  or `01`, and never another place on the scalp.
- If the amplitudes suggest another unit than that of the training data, it suggests the unit in
  which they fit. The traces change too.
- To calibrate on, it suggests this recording, and those beside it that are named as the same
  person's.
- It asks whether to use channels that are marked bad.
"""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path

from cortiscope.io.channels import MissingChannelError, is_factor
from cortiscope.io.recording import Recording, without_bad_marks
from cortiscope.io.wording import listed
from cortiscope.predictor.predictor import Predictor
from cortiscope.web.viewer.channel_suggestions import (
    missing_channels,
    spare_channels,
    suggested_names,
)
from cortiscope.web.viewer.questions import FormField, QuestionError
from cortiscope.web.viewer.reading import UNITS
from features.errors import InputError

_MAX_SUGGESTED_FILES = 6
_PERSON = re.compile(r"sub-[^_]+_|.*\d.*[_ ](?=[^_ ]+$)")
"""The start of a file's name that tells whose it is, as in `sub-01_` or `Subject07_`."""


def wanted_channels(predictor: Predictor) -> list[str]:
    return [*predictor.pipeline.recorded, *predictor.pipeline.auxiliary]


def fitting_recording(
    predictor: Predictor,
    recording: Recording,
    names: Mapping[str, str],
    use_bad_channels: bool | None,
) -> Recording:
    """Return the recording as the predictor can read it, or raise the question that would help.

    `names` gives the recording's channel for each that the predictor lacks. `use_bad_channels` is
    None if that has not been answered.
    """
    if twice := [name for name, count in Counter(names.values()).items() if count > 1]:
        raise rename_question(predictor, recording, names, f"{twice[0]} can be only one of them.")
    renamed = recording.renamed({old: new for new, old in names.items()})
    renamed = without_bad_marks(renamed) if use_bad_channels else renamed
    try:
        predictor.montage(renamed)
    except InputError as error:
        if use_bad_channels is None and _can_read(predictor, without_bad_marks(renamed)):
            raise _bad_channel_question(predictor, renamed) from error
        if not isinstance(error, MissingChannelError):
            raise
        if not spare_channels(recording, wanted_channels(predictor)):
            raise InputError(
                f"{_name(recording)} has no {listed(error.missing)}, which this predictor needs, "
                "and no other channel that could be one of them. Choose another predictor."
            ) from error
        still = f"It cannot do without {listed(error.missing, 6)}." if names else ""
        raise rename_question(predictor, recording, names, still) from error
    if fault := predictor.amplitude_check.unit_fault(renamed):
        if not fault.choices:
            raise InputError(
                f"{_name(recording)}: {fault.cause} Check the electrodes, the unit and the gain, "
                "and export the signal again."
            )
        raise _unit_question(recording, fault.cause, str(fault.choices[0]))
    return renamed


def rename_question(
    predictor: Predictor, recording: Recording, names: Mapping[str, str], remark: str = ""
) -> QuestionError:
    wanted = wanted_channels(predictor)
    missing, spare = missing_channels(recording, wanted), spare_channels(recording, wanted)
    suggested = names or suggested_names(missing, spare)
    choices = [("", "None of them"), *((channel.name, channel.name) for channel in spare)]
    fields = [
        FormField(
            f"rename.{name}", name, "choice", suggested.get(name, ""), choices, required=False
        )
        for name in missing
    ]
    text = (
        f"The predictor reads {listed(missing, 6)}, and {_name(recording)} has no channel of that "
        "name. Choose the channel that was recorded at the same place: any other gives a result "
        f"that cannot be trusted. {remark}"
    )
    return QuestionError("Which channel is which?", text.strip(), fields)


def calibration_question(
    predictor: Predictor, path: Path, is_readable: Callable[[Path], bool]
) -> QuestionError:
    """Suggest this recording, and those beside it that are named as the same person's."""
    fields = [FormField(f"calibrate.{path}", "This recording", "checkbox", True)]
    hint = "By its name, it is of the same person. Check that."
    fields += [
        FormField(f"calibrate.{other}", other.name, "checkbox", True, hint=hint)
        for other in filter(is_readable, _of_same_person(path))
    ]
    fields += [
        FormField(f"calibrateFiles.{number}", "Another recording", "recording", required=False)
        for number in range(2)
    ]
    need = predictor.calibrator.wanted + ("" if predictor.spotter else ". One state will not do")
    text = f"This predictor is first adjusted to the person. It needs {need}. No labels are needed."
    return QuestionError("Calibrate on which recordings?", text, fields)


def _of_same_person(path: Path) -> list[Path]:
    if not (person := _PERSON.match(path.stem)):
        return []
    others = [
        other
        for other in sorted(path.parent.iterdir())
        if other != path and other.suffix == path.suffix
        if (alike := _PERSON.match(other.stem)) and alike[0] == person[0]
    ]
    # So many are more likely numbered people, as in `study2_001`, than one person's recordings.
    return others if len(others) <= _MAX_SUGGESTED_FILES else []


def _can_read(predictor: Predictor, recording: Recording) -> bool:
    try:
        predictor.montage(recording)
    except InputError:
        return False
    return True


def _bad_channel_question(predictor: Predictor, recording: Recording) -> QuestionError:
    needed = recording.derived(recording.derivable(wanted_channels(predictor))).channels
    bad = listed((channel.name for channel in needed if channel.bad), 6) or "channels"
    text = (
        f"{_name(recording)} marks {bad} as bad, and the predictor cannot do without them. Look at "
        "their traces before you trust a result that rests on them."
    )
    field = FormField("useBadChannels", "Use them all the same", "checkbox", True)
    return QuestionError("Use channels that are marked bad?", text, [field])


def _unit_question(recording: Recording, cause: str, unit: str) -> QuestionError:
    choices = [*UNITS.items()]
    if is_factor(unit):
        choices.append((unit, f"Multiply by {unit[1:]}"))
    hint = "With the suggested one, they are like the training data. The traces change too."
    field = FormField("trueUnit", "Unit of its numbers", "choice", unit, choices, hint)
    return QuestionError(f"Which unit is {_name(recording)} in?", cause, [field])


def _name(recording: Recording) -> str:
    return Path(recording.name).name
