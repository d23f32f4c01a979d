"""BrainVision. MNE counts the samples from the data file's size, and so misses a cut."""

import re
from pathlib import Path

import mne

from cortiscope.recordings.formats.shared import Request, need
from cortiscope.recordings.limits import check_channels
from cortiscope.recordings.mne_files import from_raw, overheard
from cortiscope.recordings.recording import Recording
from cortiscope.recordings.sources import warn_cut_short
from features.errors import InputError, warn


def read_brainvision(request: Request) -> Recording:
    path = request.path
    pairs = re.findall(r"(?m)^(\w+)=(.*?)\s*$", path.read_text("latin-1"))
    header = {key.lower(): value for key, value in pairs}
    count = int(header["numberofchannels"])
    check_channels(count, path)
    try:
        with overheard() as raised:
            raw = mne.io.read_raw_brainvision(path)
    except FileNotFoundError:
        need(path.parent / header["datafile"], path)
        raise
    data, sfreq = Path(raw.filenames[0]), raw.info["sfreq"]
    promised = int(header.get("datapoints") or 0)
    frame = count * (2 if header.get("binaryformat", "").endswith("16") else 4)
    binary = header.get("dataformat", "").upper() == "BINARY"
    if raw.n_times < promised or (binary and data.stat().st_size % frame):
        if header.get("dataorientation", "").upper() != "VECTORIZED":
            warn_cut_short(data, raw.n_times / sfreq, promised / sfreq)
        elif raw.n_times < promised or not promised:
            raise InputError(
                f"{data} is cut short. It holds one channel after another, so whole channels are "
                "missing. Copy or export it again."
            )
    elif any("outside data range" in str(own.message) for own in raised):
        warn(f"{data} may be cut short: it has markers beyond its {raw.n_times / sfreq:g} s.")
    return from_raw(raw, str(path), (path, data))
