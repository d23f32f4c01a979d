"""`cortiscope detect hfo` and `cortiscope detect spikes`."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from cortiscope.cli.options import Delivery, check_outputs, items, open_recording, wanted_channels
from cortiscope.detection.annotation_files import annotation_bytes
from cortiscope.detection.references import read_reference
from cortiscope.detection.search import survey
from cortiscope.detection.signals import Signals, signals_of, zone_of
from cortiscope.detection.spike_rules import read_rules
from cortiscope.io.channels import is_scalp_montage
from cortiscope.io.outputs import json_bytes
from cortiscope.io.overwriting import EVENTS, check_apart, has_content, is_annotations
from cortiscope.reports.events.epilepsy_summary import Findings, summary
from features.epilepsy.hfo import HfoMethod, judged
from features.epilepsy.reference import Reference
from features.epilepsy.search import Method
from features.epilepsy.sites import HFO_RANGED, RANGED, Criteria
from features.epilepsy.spikes import spike_method
from features.errors import InputError, collected_warnings, warn


def run(arguments: Namespace) -> None:
    hfo = arguments.detector == "hfo"
    delivery = Delivery.of(arguments)
    with collected_warnings() as notes:
        recording = open_recording(arguments.recording, arguments)
        _check_files(arguments, delivery, [*recording.files])
        signals = signals_of(recording, wanted_channels(arguments), arguments.montage)
        zone = zone_of(signals, items(arguments.onset_zone)) if arguments.onset_zone else None
        criteria = Criteria.of(items(arguments.criteria), HFO_RANGED if hfo else RANGED)
        method = _method(arguments, signals)
        given, digest = _reference(arguments, signals) if hfo else (None, "")
        census = survey(signals, method)
        if hfo:
            census = replace(census, events=judged(census.events, given))
        if zone is not None and not (census.seconds[zone].any() and census.seconds[~zone].any()):
            if hfo and arguments.save_reference:
                raise InputError(
                    f"{recording.name} has no sound signal on one side of the onset zone, which "
                    "--save-reference needs. Check --onset-zone."
                )
            warn("No sound signal lies on one side of the onset zone, so it is not compared.")
            zone = None
    found = Findings(signals, method, census, criteria, zone, given)

    events = census.events
    with delivery.together():
        delivery.table([events.round(6)], "\t", missing="n/a")
        delivery.conclude(summary(found), "Events")
        if arguments.annotations:
            path = Path(arguments.annotations)
            delivery.file("Annotations", path, annotation_bytes(events, path, recording.clock))
        if hfo and arguments.save_reference and zone is not None:
            grown = (given or Reference.empty()).extended(events, zone[census.rows], digest)
            delivery.file(
                "Reference set", Path(arguments.save_reference), json_bytes(grown.stored())
            )
        if arguments.report:
            from cortiscope.reports.events.epilepsy_report import epilepsy_report

            delivery.page(epilepsy_report(found, notes))


def _check_files(arguments: Namespace, delivery: Delivery, inputs: list[Path]) -> None:
    def paths(name: str) -> list[Path]:
        return [Path(given)] if (given := getattr(arguments, name, None)) else []

    annotations, saved, references = map(paths, ("annotations", "save_reference", "reference"))
    for path in annotations:
        if path.suffix.lower() not in (".edf", ".txt"):
            raise InputError(
                f"{path} is no name for annotations. End it in .edf, or in .txt for MNE."
            )
        if has_content(path) and not is_annotations(path):
            raise InputError(
                f"{path} exists, and is no file of annotations that this command wrote. Write "
                "elsewhere, or remove it yourself."
            )
    if saved and not arguments.onset_zone:
        raise InputError("--save-reference needs labelled channels. Name them with --onset-zone.")
    if saved and saved[0].is_file():
        if not any(path.exists() and path.samefile(saved[0]) for path in references):
            raise InputError(
                f"{saved[0]} exists. To add to it, pass it as --reference too; or write to another "
                "file."
            )
        check_apart(saved, [])
        saved = []  # It is only added to, and only once it has been read as a reference set.
    inputs = [*inputs, *paths("rules"), *references]
    check_outputs([*delivery.paths, *saved], inputs, [EVENTS])
    check_apart(annotations, [*inputs, *delivery.paths, *saved])


def _method(arguments: Namespace, signals: Signals) -> Method:
    sfreq, rows, name = signals.electrodes.sfreq, len(signals.names), signals.electrodes.name
    rules = read_rules(Path(arguments.rules)) if getattr(arguments, "rules", None) else None
    try:
        if arguments.detector == "hfo":
            settings = {key: getattr(arguments, key) for key in ("threshold", "preset", "ica")}
            return HfoMethod.for_signal(sfreq, rows, arguments.band, **settings)
        if arguments.band:
            warn("--band has no effect on spikes, which are found by their shape.")
        return spike_method(
            arguments.method,
            sfreq,
            rows,
            scalp=is_scalp_montage(signals.names),
            rules=rules,
            min_channels=arguments.min_channels,
            threshold=arguments.threshold,
        )
    except InputError as error:
        raise InputError(f"{name}: {error}") from error


def _reference(arguments: Namespace, signals: Signals) -> tuple[Reference | None, str]:
    """Return the user's reference set, and the recording's digest if that is needed."""
    digest = signals.electrodes.digest() if arguments.reference or arguments.save_reference else ""
    if not (path := arguments.reference):
        return None, digest
    reference = read_reference(Path(path), usable=not arguments.save_reference)
    if digest in reference.recordings:
        if arguments.save_reference:
            raise InputError(f"{path} already holds this recording. Leave --save-reference out.")
        raise InputError(
            f"{path} was fitted to this very recording, so its probabilities would be optimistic. "
            "Give a reference set of other patients, or leave --reference out."
        )
    return reference, digest
