"""Which reader a file of events needs, by what it holds.

Format: Events files
--------------------
A manifest's `events` column names a file of events, or `annotations` for the recording's own
annotations or [triggers](#triggers). A file is recognised by what it holds, and anything but these
is refused:

- **[A table](formats.md#tables-of-events):** BIDS and SzCORE; TUH's `.csv` and `.csv_bi`; the text
  of RemLogic (CAP), Polyman (HMC), Alice, Sandman, Wonambi, Luna and YASA.
- **A table with no header:** TUH's `.tse`; Domino's profiles and events; Visbrain's hypnograms;
  DREAMS' marks; stages after their epoch's number or time; rows that each begin where the last
  ends, as in U-Sleep's `.ids`.
- **[A list of stages](formats.md#lists-of-stages):** ISRUC, DREAMS, Elan and U-Sleep; a 1-D `.npy`.
- **XML:** Profusion, the NSRR, Wonambi, RemLogic, and Philips' `.rml`. The stages are called `W`,
  `N1` to `N4` and `R`.
- **A list of a patient's seizures:** CHB-MIT's summaries and Siena's lists. The entry with the
  recording's file name gives events called `seizure`.
- **EDF+ with no signals:** Sleep-EDF's hypnograms.
- **MNE's annotations:** `.txt`, `.csv` and `-annot.fif`. They fit a cropped `Raw` too.
"""

from itertools import islice

from cortiscope.io.event_files.columns import find_table
from cortiscope.io.event_files.scoring_xml import read_scoring_xml
from cortiscope.io.event_files.seizure_lists import is_seizure_list, read_seizure_list
from cortiscope.io.event_files.shared import EventFile, EventRequest
from cortiscope.io.event_files.stage_lists import read_stage_array, read_stage_list, read_stages
from cortiscope.io.event_files.timed_tables import read_timed_table
from cortiscope.io.formats.edf import read_header
from cortiscope.io.mne_objects import events_of, quiet, seconds_after_midnight
from cortiscope.io.tables import holds_workbook
from cortiscope.io.text import read_lines, starts_with
from features.errors import InputError

_FIRST_LINES = 400
_FIF_SIGNATURE = b"\0\0\0d\0\0\0\x1f"


def read_event_file(request: EventRequest) -> EventFile:
    """Read a file of events with its times as written, or refuse what is not recognised."""
    path = request.path
    if path.suffix.lower() in (".edf", ".bdf"):
        return _read_edf_annotations(request)
    if starts_with(path, _FIF_SIGNATURE):
        return _read_fif_annotations(request)
    if starts_with(path, b"\x93NUMPY"):
        return read_stage_array(request)
    if starts_with(path, b"<?xml"):  # It names its own encoding.
        return read_scoring_xml(request)
    if not holds_workbook(path):
        start = "".join(islice(read_lines(path, request.encoding), _FIRST_LINES))
        if start.lstrip().startswith("<"):
            return read_scoring_xml(request)
        if is_seizure_list(start):
            return read_seizure_list(request)
    if (table := find_table(request)) is None:
        return EventFile([]) if request.lenient else read_stage_list(request)
    is_timed = table.titles("onset") or table.titles("end") or request.lenient
    file = read_timed_table(request, table) if is_timed else read_stages(request, table)
    return file._replace(has_columns=True)


def _read_edf_annotations(request: EventRequest) -> EventFile:
    """Read an EDF+ file with no signals."""
    path = request.path
    try:
        header = read_header(path)
    except InputError:
        raise
    except (OSError, ValueError, IndexError, ArithmeticError) as error:
        problem = "is damaged, or is not an EDF+ file" if path.exists() else "does not exist"
        raise InputError(f"{path} {problem}. Give a file of annotations.") from error
    if header.signals:
        raise InputError(
            f"{path} is a recording. For its own events, write annotations in the events column."
        )
    return EventFile(header.events, header.clock)


def _read_fif_annotations(request: EventRequest) -> EventFile:
    import mne

    try:
        with quiet():
            annotations = mne.read_annotations(request.path)
    except Exception as error:  # MNE meets a damaged file with every kind of exception.
        raise InputError(
            f"{request.path} holds none of MNE's annotations, or is damaged. Save them with "
            "`annotations.save`; an array of events becomes those by `mne.annotations_from_events`."
        ) from error
    origin = annotations.orig_time
    return EventFile(events_of(annotations), origin and seconds_after_midnight(origin), "origin")
