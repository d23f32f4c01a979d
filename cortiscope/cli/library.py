"""`cortiscope library`, which keeps predictors by name and adapts them to a person."""

import shlex
import sys
from argparse import Namespace

from cortiscope.io.outputs import json_bytes
from cortiscope.io.recording import without_bad_marks
from cortiscope.io.wording import aligned, counted
from cortiscope.predictor.confound_check import ConfoundCheck
from cortiscope.predictor.library import (
    Library,
    LibraryEntry,
    check_name,
    find,
    is_name,
    same_name,
    verified_path,
    version_folders,
)
from cortiscope.predictor.lookup import default_name, predictor_path
from features.errors import InputError, warn


def run(arguments: Namespace) -> None:
    actions = {
        "add": _add,
        "list": _list,
        "show": _show,
        "remove": _remove,
        "adapt": _adapt,
        "register": _register,
    }
    actions[arguments.action](Library(arguments.library), arguments)


def _add(library: Library, arguments: Namespace) -> None:
    from cortiscope.predictor.archive import load

    path = predictor_path(arguments.predictor)
    card = load(path).card
    check_name(name := arguments.name or default_name(arguments.predictor))
    if card.adaptation and any(not entry.person for entry in library.entries(name)):
        raise InputError(
            f"{path} is adapted to one person, and would take over the name {name}. Give it "
            "another --name."
        )
    facts = {"purpose": card.purpose, "model": card.model, "note": arguments.note}
    _print_added(library, *library.add(name, path.read_bytes(), **facts))


def _list(library: Library, arguments: Namespace) -> None:
    entries = [entry for name in library.names() for entry in library.entries(name)]
    facts = [entry.facts() for entry in entries]
    checks = [_confound_check(entry) for entry in entries]
    for entry, entry_facts, check in zip(entries, facts, checks, strict=True):
        entry_facts["confounds"] = check.flagged if check else None
        if not entry_facts["intact"]:
            warn(f"{entry} is missing or does not match its checksum. Restore or remove it.")
    if arguments.json:
        sys.stdout.write(json_bytes(facts).decode())
    elif not entries:
        print(f"The library {library.home} is empty. Fill it with: cortiscope library add FILE")
    else:
        rows = [
            ["Predictor", "Added", "Model", "Person", "SHA-256", "Confounds", "Note or purpose"]
        ]
        for entry, entry_facts, check in zip(entries, facts, checks, strict=True):
            digest = entry.sha256[:12] if entry_facts["intact"] else "DAMAGED"
            cells = entry.added[:10], entry.model, entry.person, digest
            confounds = check.cell if check else "unknown"
            rows.append([str(entry), *cells, confounds, entry.note or entry.purpose])
        print(aligned(rows))


def _confound_check(entry: LibraryEntry) -> ConfoundCheck | None:
    """Return None if the predictor cannot be opened, as when a later release wrote it."""
    from cortiscope.predictor import archive

    try:
        return archive.load(entry.path, try_out=False).card.confound_check
    except InputError:
        return None


def _show(library: Library, arguments: Namespace) -> None:
    from cortiscope.predictor import archive
    from cortiscope.predictor.summary import warn_of_card
    from cortiscope.reports.parts.card_section import card_facts, card_rows

    entry = find(library, arguments.name)
    predictor = archive.load(verified_path(entry), try_out=False)
    warn_of_card(predictor)
    if arguments.json:
        sys.stdout.write(json_bytes(entry.facts() | card_facts(predictor)).decode())
        return
    rows = [["Predictor", str(entry)], ["Added", entry.added], ["Note", entry.note]]
    rows += [["Person", entry.person], ["Adapted from", entry.parent], ["File", str(entry.path)]]
    rows += [["SHA-256", entry.sha256], *card_rows(predictor)]
    print(aligned(row for row in rows if row[1]))


def _remove(library: Library, arguments: Namespace) -> None:
    name, _, version = arguments.name.partition("@")
    if bool(version) == arguments.all:
        raise InputError(f"Say which version to remove, as in {name}@1, or give {name} --all.")
    folders = version_folders(library, arguments.name)
    if version and [folder.name for folder in folders] != [version]:
        find(library, arguments.name)
        folders = [
            entry.folder for entry in library.entries(name) if same_name(entry.person, version)
        ]
    removed = sum(library.remove(folder) for folder in folders)
    print(f"Removed {counted(removed, 'version')} of {name}.")


def _adapt(library: Library, arguments: Namespace) -> None:
    from cortiscope.cli.options import open_recording, parse_rename
    from cortiscope.predictor import adapting
    from cortiscope.predictor.archive import dumps, load
    from cortiscope.studies.data import ManifestData

    entry, person = find(library, arguments.name), arguments.person
    # 007 can be a person, but 7 would be taken for a version.
    if not is_name(person) or (person.isdecimal() and not person.startswith("0")):
        raise InputError(
            f"--person cannot be {person!r}. Use letters, digits, hyphens and underscores, and "
            "no plain number, which stands for a version: P7, and not 7."
        )
    predictor = load(verified_path(entry))
    if arguments.manifest:
        if predictor.card.target_mean is not None:
            raise InputError(
                "A predictor of a number for each person or row cannot be adapted with labels. "
                "Add this person to the study, and train again."
            )
        if arguments.sfreq or arguments.unit or arguments.series:
            raise InputError("With --manifest, give sfreq and unit as its columns.")
        data = ManifestData(
            path=arguments.manifest,
            continuous=bool(predictor.targets),
            rename=parse_rename(arguments),
            mapping=_parse_mapping(arguments.mapping),
            offset=arguments.offset,
            use_bad_channels=arguments.use_bad_channels,
            encoding=arguments.encoding,
        )
        if predictor.spotter:
            from cortiscope.training.word_calibration import adapt_words

            adapted = adapt_words(predictor, person, data.spoken_study())
        else:
            adapted = adapting.adapt_with_labels(predictor, person, data.study())
    elif arguments.mapping or arguments.offset:
        raise InputError("--mapping and --offset are for the labels of --manifest. Leave them out.")
    else:
        recordings = [open_recording(path, arguments) for path in arguments.calibrate]
        if arguments.use_bad_channels:
            recordings = [without_bad_marks(recording) for recording in recordings]
        adapted = adapting.adapt_without_labels(predictor, person, recordings)
    facts = {"purpose": entry.purpose, "model": entry.model, "note": arguments.note}
    added = library.add(entry.name, dumps(adapted), parent=str(entry), person=person, **facts)
    print(adapted.card.adaptation)
    _print_added(library, *added)
    print(
        f"Use it as {entry.name}@{person}. The name alone still refers to the predictor that "
        "is not adapted."
    )


def _parse_mapping(words: list[str]) -> dict[str, str | None] | None:
    mapping = {}
    for word in words:
        label, _, name = word.rpartition("=")
        if not label or not name:
            raise InputError(f"--mapping takes LABEL=CLASS, such as T1=left, and not {word!r}.")
        mapping[label] = None if name == "null" else name
    return mapping or None


def _register(library: Library, arguments: Namespace) -> None:
    from cortiscope.experiments.registering import register
    from cortiscope.io.mlflow_client import store_uri
    from cortiscope.io.uris import without_secrets
    from cortiscope.predictor.archive import load

    entry = find(library, arguments.name)
    uri = store_uri(arguments.tracking_uri)
    model, trained_by = register(entry, load(verified_path(entry)), uri, arguments.subject_data)
    origin = f"The run {trained_by}" if trained_by else "No run in this store is known to have"
    store = f"MLFLOW_TRACKING_URI={shlex.quote(without_secrets(uri))}"
    print(f"{entry} is {model}. {origin} trained it. Use it, or serve it, with:")
    print(f"{store} cortiscope predict {model} RECORDING")
    print(f"{store} mlflow models serve -m {model} --env-manager local")


def _print_added(library: Library, entry: LibraryEntry, new: bool) -> None:
    print(
        f"Added {entry} to {library.home}."
        if new
        else f"The predictor is in the library already, as {entry}."
    )
