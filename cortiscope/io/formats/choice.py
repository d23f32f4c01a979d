"""Which reader a path needs, and which file stands for a recording of several.

Format: Recordings
------------------
Give any command a recording's file, one of its parts, or a folder that holds just one recording.
The ending of its name decides the format. Those marked "(extra)" need the [extra](../install.md)
`formats`.

- **EDF, EDF+ and BDF** (`.edf`, `.bdf`): The gaps of EDF+D are kept, down to half a sample or 1 ms,
  whichever is longer. So are those of over 50 ms in a file that calls itself continuous. A channel
  with no range in the header gives a warning, and so do records beyond the stated number, which are
  left out.
- **BrainVision** (`.vhdr`): `Bad Interval` and a `BAD_` comment mark bad signal. Files that were
  renamed with their header are found. Big-endian or unsigned samples, offsets, trailers, spectra
  and vectorised text are refused, with the header's key.
- **EEGLAB** (`.set`): Continuous or in epochs, and in MATLAB 7.3 too (extra). An epoch's label is
  the type of its event at time 0.
- **FIF** (`.fif`, `.fif.gz`) **and MNE's `Raw`:** Projectors are not applied. A MaxShield file that
  has had no MaxFilter gives a warning, and `sources` refuses it.
- **MNE's `Epochs`, in Python or FIF:** Each epoch is an unbroken stretch, and an annotation with
  its condition. Times count from the first epoch, and epochs that were made from an array are laid
  end to end. `data.window` must fit in an epoch, and fill it if epochs of different conditions
  overlap.
- **GDF** (`.gdf`): Versions 1 and 2. An event's label is its code, such as `769`, or the text that
  the header gives that code. A `BAD_` mark replaces the events of a rejected trial (1023). Channels
  with no regular rate are left out.
- **BIDS:** Any of these under a BIDS name. Types and bad channels come from `channels.tsv`, and so
  does the unit if the file states none. `BAD_` marks and breaks come from `events.tsv`, as do all
  annotations if the file has none. A table that cannot be read, or that marks a channel bad under
  another spelling, is refused. MEG's empty-room, noise and calibration files are no part of a
  study.
- **NWB** (`.nwb`, extra): The `ElectricalSeries`, or the LFP, EEG or ECoG among several. Failing
  those, single traces of voltage that share their times. Every `TimeIntervals`, `EventsTable` and
  `AnnotationSeries` gives annotations, and `invalid_times` mark bad signal.
- **XDF** (`.xdf`, `.xdfz`, `.xdf.gz`, extra): The EEG stream, on the recorder's clock, with marker
  streams as annotations. A channel's `scaling_factor` multiplies its samples, and a stream's
  `offset_mean` is taken off its timestamps. Streams that are stamped with the date get no clock
  offsets.
- **Open Ephys** (`structure.oebin`, or with the extra `.continuous`): One recording at a time, and
  the LFP stream among several. TTL pulses are annotations, and in the binary format messages too.
  Those of another board are aligned by the start of the recording, and not by a shared pulse.
- **Intan** (`.rhd`, `.rhs`, extra): One file, or a folder of `.dat` files, with the auxiliary,
  analogue and digital inputs.
- **NeuroScope** (`.xml`): Its `.lfp` or `.eeg` at `lfpSamplingRate`, or else its `.dat` at the
  wide-band rate. Channels are numbered from 0, and skipped ones are bad. `.evt` files are
  annotations, and a line with no time is refused.
- **MATLAB** (`.mat`; 7.3 needs the extra): The largest matrix, with time along its longer side, or
  cells of trials or of named channels. Variables such as `fs`, `t`, `labels` and `unit` are used,
  as are a first row of times, EEGLAB's events and a vector of codes such as `trigger`. Names in a
  `string` array are refused: save them with `cellstr`.
- **BNCI Horizon's `.mat`:** The runs follow one another. Each trial is an instant at its start,
  which comes before the cue, with the name of its class. One with `artifacts` is a `BAD_` mark
  instead. The Graz files do not name their channels, so leave the eye channels out with
  `data.channels`.
- **NumPy** (`.npy`): 1-D or `(channels, samples)`. It needs `sfreq`, and one with more channels
  than samples is refused.
- **Tables** (`.csv`, `.tsv`, `.txt`, `.asc`, `.xlsx`): See [tables of signals](#tables-of-signals).
  The first three may end in `.gz`.

Unnamed channels are called `1`, `2`, … and count as brain channels. Where a file holds several
likely signals, the error lists them, and `--series` chooses one. Other streams cannot serve as
targets.

Channels are read at their own rate. If the chosen ones differ, the slower are brought to the
fastest with a windowed sinc, which looks 16 of their samples ahead.

A file cut short by a crash gives what it has, with a warning. It is refused if it stores one
channel after another (most `.npy`, vectorised BrainVision) or cannot be indexed (HDF5, `.mat`).

Tables, XDF, files of epochs, EEGLAB sets with no `.fdt`, and `.mat` files before 7.3 cannot be read
in pieces. They are unpacked once into a nameless file in `TMPDIR`, at 8 bytes a value. The last
three pass through memory whole while that happens, as do the timestamps of XDF.

These annotations break the signal in any format, and are no class: `boundary`, `EDGE boundary`,
`BAD boundary` and `-99` (EEGLAB, MNE), `New Segment` and `DC Correction` (BrainVision), and `32766`
(GDF). So does bit 16 of BioSemi's `Status`, which rises after a pause. The break's length is
unknown, and no window or filter spans it.
"""

import re
from collections.abc import Callable
from pathlib import Path

from cortiscope.io.formats.brainvision import read_brainvision
from cortiscope.io.formats.edf import read_edf
from cortiscope.io.formats.flat_binary import read_neuroscope, read_npy
from cortiscope.io.formats.gdf import read_gdf
from cortiscope.io.formats.intan import read_intan
from cortiscope.io.formats.matlab import read_matlab
from cortiscope.io.formats.mne_formats import read_eeglab, read_fif
from cortiscope.io.formats.nwb import read_nwb
from cortiscope.io.formats.open_ephys import read_binary, read_legacy
from cortiscope.io.formats.shared import ReadRequest
from cortiscope.io.formats.signal_table import read_signal_table
from cortiscope.io.formats.xdf import read_xdf
from cortiscope.io.recording import Recording
from cortiscope.io.run_files import METRICS
from cortiscope.io.wording import listed
from features.errors import InputError

Reader = Callable[[ReadRequest], Recording]

TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".asc", ".xlsx", ".csv.gz", ".tsv.gz", ".txt.gz")
READERS: dict[str, Reader] = {
    **dict.fromkeys([".edf", ".bdf"], read_edf),
    ".vhdr": read_brainvision,
    ".set": read_eeglab,
    **dict.fromkeys([".fif", ".fif.gz"], read_fif),
    ".gdf": read_gdf,
    ".nwb": read_nwb,
    **dict.fromkeys([".xdf", ".xdfz", ".xdf.gz"], read_xdf),
    ".oebin": read_binary,
    **dict.fromkeys([".continuous", ".openephys"], read_legacy),
    **dict.fromkeys([".rhd", ".rhs"], read_intan),
    **dict.fromkeys([".xml", ".lfp", ".eeg", ".dat"], read_neuroscope),
    ".mat": read_matlab,
    ".npy": read_npy,
    **dict.fromkeys(TABLE_ENDINGS, read_signal_table),
}
HEADER_ENDINGS = {".eeg": ".vhdr", ".dat": ".vhdr", ".vmrk": ".vhdr", ".fdt": ".set"}
FOLDER_HEADERS = ("structure.oebin", "info.rhd", "info.rhs")


def reader_for(path: Path) -> Reader | None:
    return next(
        (reader for ending, reader in READERS.items() if path.name.lower().endswith(ending)), None
    )


def may_hold_series(path: Path) -> bool:
    """Tell a format whose files may hold several signals, of which `series` chooses one."""
    return reader_for(main_file(path)) in (
        *(read_nwb, read_xdf, read_binary, read_legacy, read_matlab),
        None,  # Reading it will say that its format is unknown.
    )


def main_file(path: Path) -> Path:
    """Return the header for a part of a recording, or for a folder that holds just one."""
    if path.is_dir():
        recordings = recordings_in(path)
        if len(recordings) != 1:
            names = listed((recording.relative_to(path) for recording in recordings), 4)
            held = f"several recordings: {names}" if recordings else "no recording"
            raise InputError(f"{path} is a folder with {held}. Give the path of one.")
        return recordings[0]
    if not path.is_file():
        raise InputError(f"{path} does not exist. Give the path of a recording.")
    if (ending := HEADER_ENDINGS.get(path.suffix.lower())) and path.with_suffix(ending).is_file():
        return path.with_suffix(ending)
    if path.suffix == ".dat":
        headers = [path.with_name("info.rhd"), path.with_name("info.rhs")]
        headers += [folder / "structure.oebin" for folder in path.absolute().parents[2:3]]
        return next((header for header in headers if header.is_file()), path)
    return path


def recordings_in(folder: Path, recursive: bool = True) -> list[Path]:
    """Return one file for each likely recording, in this folder and, if `recursive`, below."""
    entries = sorted(entry for entry in folder.iterdir() if not entry.name.startswith((".", "~$")))
    if headers := [entry for entry in entries if entry.name in FOLDER_HEADERS]:
        return headers
    if legacy := [entry for entry in entries if entry.suffix == ".continuous"]:
        return [entry for entry in entries if entry.suffix == ".openephys"][:1] or legacy[:1]
    bids = (folder / "dataset_description.json").is_file() or folder.name.startswith("sub-")
    recordings = []
    for path in entries:
        if path.is_dir():
            skipped = path.is_symlink() and folder.resolve().is_relative_to(path.resolve())
            skipped |= bids and not path.name.startswith(("sub-", "ses-", "eeg", "ieeg", "meg"))
            skipped |= (path / METRICS).is_file()  # a run of cortiscope's
            recordings += [] if skipped or not recursive else recordings_in(path)
        elif reader_for(path) and _is_main_file(path, bids):
            recordings.append(path)
    return recordings


def _is_main_file(path: Path, bids: bool) -> bool:
    name, ending = path.name.lower(), path.suffix.lower()
    if name.endswith(TABLE_ENDINGS):
        sidecar = name.startswith("sub-") and name.endswith((".tsv", ".tsv.gz"))
        return not (bids or sidecar or name.startswith(("readme", "licen", "source.", "manifest")))
    if ending == ".xml":
        with path.open("rb") as file:
            return b"<acquisitionSystem" in file.read(2**16)
    if ending in (".eeg", ".dat", ".lfp"):
        return False
    # MNE follows a split file's parts from the first.
    split = ".fif" in name and re.search(r"_split-(?!0*1[_.])\d", name) is not None
    stem, _, part = name.removesuffix(".fif").rpartition("-")
    return not split and not (part.isdigit() and path.with_name(f"{stem}.fif").is_file())
