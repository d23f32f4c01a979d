"""Which files a command may overwrite: only its earlier outputs, known by their content.

A table is known by its exact header, so one that has gained a column, or that a spreadsheet has
saved again, is the user's. A header that a release once wrote must stay among these patterns.

Format: Files that a command replaces
-------------------------------------
`predict`, `stream`, `detect`, `cohort` and `sources` replace their own earlier outputs and empty
files, and refuse any other file. `manifest`, `name` and `--record` replace nothing. A [run's
folder](#run-folder) has its own rule. These count as earlier outputs:

- **A table**, if it has exactly a header that this command writes. One that has gained a column or
  a sheet, or that Excel has saved again, is yours.
- **A page**, if `--report` of any of these commands wrote it.
- **A file of `--annotations`**, if each of its labels is a detected event and its channel, as in
  `spike F7`.
- **A source estimate**, if the tables of an earlier run are in its folder, and imply its name. If
  the new run does not write it again, it is removed.

Other edits cannot be seen, so rename a table before you change its rows.

An output is also refused if it is an input or another output, be it through a link or in other
letter case. So is one that would be read as part of a recording, such as
`sub-01_task-rest_events.tsv` in a BIDS dataset, even if there is no such file yet. Write under
`derivatives`, or add `_desc-spikes`.

A command's files take their places together, so if one cannot be written, none is changed. Each
keeps the permissions of the file that it replaces. [`stream`](../clinicians/live.md) writes as it
goes, and keeps the earlier files aside.
"""

import csv
import os
import re
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from cortiscope.io.bids import described_by
from cortiscope.io.formats.choice import HEADER_ENDINGS, READERS, TABLE_ENDINGS, main_file
from cortiscope.io.formats.edf import read_header
from cortiscope.io.formats.signal_table import holds_signals
from cortiscope.io.outputs import check_writable
from cortiscope.io.paths import comparable_name, same_file
from features.errors import InputError


def _header_pattern(pattern: str) -> re.Pattern[str]:
    """Compile a pattern for column names joined by tabs, since a class's name may hold a comma."""
    return re.compile(pattern.replace(",", "\t"))


_NAME = r"[^\t]*"
_PLACE = "hemisphere,vertex,x,y,z"
_DIRECTION = "direction_x,direction_y,direction_z"
_MEASURE = "kind,measure,channel,low_frequency,high_frequency"

PREDICTIONS = _header_pattern(
    f"(predictor,)?onset,duration,prediction(_{_NAME})?,"
    f"((prediction|prediction_{_NAME}|p_{_NAME}|decided),)*quality"
)
# Each value's name has a space, as in "Fp1 8-10 Hz".
FEATURES = _header_pattern(rf"onset,duration,([^\t ]* {_NAME},)+quality")
SPECTROGRAM = _header_pattern(rf"time,([^\t ]* {_NAME},)+quality")
EPISODES = _header_pattern("onset,duration,trial_type,probability(,quality)?(,smoothing)?")
STUDY_EPISODES = _header_pattern(f"{EPISODES.pattern},path,subject")
MARKERS = _header_pattern("onset,duration,trial_type,rule,value")
EVENTS = _header_pattern(
    "onset,duration,channel,trial_type,frequency,("
    "offset,cycles,asymmetry,low_frequency,high_frequency,amplitude,amplitude_z,rms,peak_trough,"
    "rise_decay(,phase,slow_frequency)?"
    "|amplitude,score,peak_time,slow_phase,slow_amplitude"
    "|peak_time,amplitude,power,excess,loops,unmasked,reflex,rode_on,"
    "((slow|delta|theta|spindle)_(phase|strength),)+phase_cluster,pathological(,verdict)?"
    "|peak_time,amplitude,polarity,snr,wave,wave_duration,error(,clarity)?(,channels)?"
    "|peak_time,amplitude,polarity,volume,gradient_volume,height_to_width(,clarity)?(,channels)?"
    "|peak_time,amplitude,polarity,snr,spikiness,subspace_correlation(,channels)?"
    "|network,first,recruited,pairs,coupling,resting_coupling)(,stage)?(,matched)?"
)
COHORT = _header_pattern(
    f"label,onset,duration,people,state,share,chance,chance_95,p,p_corrected(,share_{_NAME})+"
    f"|label,{_MEASURE},value,expected,expected_low,expected_high,z,p,p_corrected,people"
    f"|{_MEASURE},(condition,baseline,mean,baseline_mean,change,change_low,change_high"
    "|by,slope,slope_low,slope_high),p,p_corrected,rests_on,count"
)
SOURCE_TABLES = {
    "peaks.csv": _header_pattern(
        f"peak,source,{_PLACE},relative_power,(moment,latency,method|subjects)"
    ),
    "subjects.csv": _header_pattern(
        f"subject,path,peak,source,{_PLACE},relative_power,moment,latency,shared(,excess)?"
    ),
    "networks.csv": _header_pattern(
        "network,verdict,score,match,p,stability,scatter,coherence,coupling,lag,lag_error,distance"
        "(,(source|hemisphere|vertex|x|y|z)_[ij])+"
    ),
    "network_courses.csv": _header_pattern(r"time(,(network|error)_\d+)+"),
    "spikes.tsv": _header_pattern(
        "onset,duration,channels,spike,cluster,focal,wave_like,source,subspace_correlation,r2,"
        "r2_static,evidence,speed,start,dipole,other_sources,start_time,spherical,"
        f"{_DIRECTION},directions,{_PLACE}"
    ),
    "directions.tsv": _header_pattern(
        f"spike,end,weight,{_DIRECTION}(,(hemisphere|vertex|x|y|z)_end)+"
    ),
    "clusters.tsv": _header_pattern(
        "cluster,source,spikes,waves,share,share_low,share_high,r2,r2_static,speed,"
        f"{_DIRECTION},{_PLACE}"
    ),
}

_PAGE_END = re.compile(rb"<footer>Made with cortiscope [^<]*</footer>\n</main>\n</body>\n</html>\Z")
_PAGE_OF_A_FOLDER = re.compile(rb"<title>((Training|Evaluation|Sweep) report|Comparison)</title>")
_ANNOTATION = r"(spike|ripple|fast_ripple|false_ripple|spindle|oscillation|quiet|unplugged) .+"
_ANNOTATION_TEXT = re.compile(
    rf"# MNE-Annotations\n# onset, duration, description\n([-+.\de]+,[-+.\de]+,{_ANNOTATION}\n)*"
)
_MAX_HEADER_BYTES = 2**22
_NEVER_WRITTEN = (".edf", ".bdf", ".vhdr", ".eeg", ".vmrk", ".fif", ".fif.gz", ".npy", ".zip")
# Other kinds of file have the endings of tables and .dat too, so those are told by their content.
_NEVER_REPLACED = tuple({*READERS, *HEADER_ENDINGS} - {*TABLE_ENDINGS, ".dat"})
_COMPANIONS = {".set": (".fdt",), ".xml": (".lfp", ".eeg", ".dat", ".evt")}


def check_apart(outputs: list[Path], inputs: list[Path]) -> None:
    """Refuse an output that is another, is an input, or would be read as part of a recording."""
    for number, path in enumerate(outputs):
        check_writable(path)
        if any(same_file(path, used) for used in (*inputs, *outputs[:number])):
            raise InputError(f"{path} is already in use by this command. Write to another file.")
        if recording := described_by(path):
            raise InputError(
                f"{path} belongs to the BIDS dataset of {recording.name}, by its name and place. "
                "Write to another name, or to a folder under derivatives."
            )
        if header := next((file for file in inputs if _is_companion(path, file)), None):
            raise InputError(f"{path} would be read as a part of {header}. Use another ending.")


def check_replaceable_output(path: Path, headers: Sequence[re.Pattern[str]]) -> None:
    """Let an output replace only an earlier page, or a table with one of these `headers`."""
    name = path.name.lower()
    if name.endswith(_NEVER_WRITTEN) or (name.endswith(_NEVER_REPLACED) and path.exists()):
        raise InputError(f"{path} is named like a recording or predictor. Use another ending.")
    if has_content(path) and not (is_table(path, headers) or is_page(path)):
        if _is_recording(path):
            raise InputError(f"{path} holds a recording. Write to another file.")
        raise not_an_earlier_output(path)


def has_content(path: Path) -> bool:
    """An empty file, a device and a pipe hold nothing that could be lost."""
    return path.is_file() and path.stat().st_size > 0


def not_an_earlier_output(path: Path) -> InputError:
    return InputError(
        f"{path} exists, and this command did not write it, or it has been edited since. "
        "Write elsewhere, or remove it yourself."
    )


def is_table(path: Path, headers: Sequence[re.Pattern[str]]) -> bool:
    """Tell whether a file is a table that cortiscope wrote, with one of these headers."""
    readers = {".xlsx": _workbook_columns, ".npz": _archive_columns}
    read = readers.get(path.suffix.lower(), _text_columns)
    with suppress(OSError):
        columns = "\t".join(name.replace("\t", " ") for name in read(path))
        return any(header.fullmatch(columns) for header in headers)
    return False


def is_page(path: Path) -> bool:
    """Tell whether a file is a page that `--report` wrote, and not that of a run or sweep."""
    with suppress(OSError), path.open("rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - 1024, 0))
        if _PAGE_END.search(file.read()):
            return not _PAGE_OF_A_FOLDER.search(path.read_bytes())
    return False


def is_annotations(path: Path) -> bool:
    """Tell whether `--annotations` wrote a file. Hypnograms and people's marks have its format."""
    with suppress(OSError, ValueError, IndexError, ArithmeticError):
        if path.suffix.lower() == ".txt":
            return bool(_ANNOTATION_TEXT.fullmatch(path.read_bytes().decode()))
        header = read_header(path)
        with path.open("rb") as file:
            anonymous = re.fullmatch(rb"0 +X X X X +Startdate \S+ X X X +", file.read(168))
        detected = all(
            re.fullmatch(f"{_ANNOTATION}|no events", event.label) for event in header.events
        )
        return bool(anonymous) and detected and not header.signals
    return False


def _is_companion(path: Path, header: Path) -> bool:
    """Tell whether a header's reader looks for a file of this name, whether or not it is there."""
    endings = _COMPANIONS.get(header.suffix.lower(), ())
    return (
        any(ending.lower() in endings for ending in path.suffixes)
        and comparable_name(path.name).startswith(comparable_name(f"{header.stem}."))
        and same_file(path.parent, header.parent)
    )


def _is_recording(path: Path) -> bool:
    if path.suffix.lower() == ".dat":
        return main_file(path) != path or path.with_suffix(".xml").is_file()
    return path.name.lower().endswith(TABLE_ENDINGS) and holds_signals(path)


def _text_columns(path: Path) -> list[str]:
    with path.open("rb") as file:
        start = file.read(_MAX_HEADER_BYTES).decode(errors="replace")
    separator = re.match(r"\w+([,\t])", start)
    if not separator or "\r" in start:
        return []
    return next(csv.reader(start.splitlines(keepends=True), delimiter=separator[1]))


def _archive_columns(path: Path) -> list[str]:
    """`io.matrices` writes a header as the archive's comment."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.comment.decode(errors="replace").split("\t")
    except zipfile.BadZipFile:
        return _text_columns(path)


def _workbook_columns(path: Path) -> list[str]:
    import openpyxl

    # openpyxl meets a damaged file with every kind of exception.
    with suppress(Exception), path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True)
        if len(book.sheetnames) == 1 and not book.properties.lastModifiedBy:
            return [str(name) for name in next(book.worksheets[0].values)]
    return []
