"""What a channel's name says: which electrode it is, and what kind of signal it carries."""

import re
from collections import Counter
from collections.abc import Sequence

BRAIN_TYPES = ("eeg", "ecog", "seeg", "dbs", "lfp", "mag", "grad")
EARS = ("A1", "A2", "M1", "M2")

_OLD_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
_PREFIX = re.compile(r"^(EEG|ECOG|SEEG|IEEG|DBS|LFP|MEG|POL)[\s_:.-]+(?=\S)")
_COMMON_REFERENCE = re.compile(r"(?<=\S)[\s_:-]+(REF\d?|LE|AR|AV|AVG|CAR|ORG)$")
_SCALP = re.compile(
    r"(N|FP|AFP?|AFF|F|FF[CT]|F[CT]|FCC|FTT|C|T|CCP|TTP|[CT]P|CPP|TPP|P|PPO|PO|POO|O|OI|I|CB|SP)"
    r"(Z|[1-9]|10)H?"
)
_TYPE_BY_PATTERN = {
    "ecg": r"E[CK]G",
    "eog": r"EOG|^[LR]OC\b|^EYE",
    "emg": r"EMG|^CHIN|^SUBMENT|^[LR]?[ _]?LEG",
    "resp": r"^RESP|FLOW|^THOR|^ABD|^CHEST|^SNOR|^NASAL",
    "stim": r"^STI(M|\b|\d)|TRIG|^STATUS|^EVENT|^MARKER|^MKR|^PHOTIC|^SYNC|^TTL|^DIG\b",
    "misc": r"^S[AP]O2|^PULSE|^PLETH|^PPG|^TEMP(\b|\d|ERATURE)|^GSR|^EDA\b|^ACC(EL|[ _]?[XYZ]\b)"
    r"|^GYRO|^AUX|^MISC|^EXG\d|^ERGO?[ -]?\d|^DC ?\d\d|^\$|^REF(\b|_)|^MOV\b|^MOV_|^AUDIO|^MIC\b"
    r"|^HR\b|^BATTERY|^COUNTER|^VALIDATION|^TIME(STAMP)?$",
    "ecog": r"^ECOG",
    "seeg": r"^[SI]EEG",
    "dbs": r"^DBS",
    "lfp": r"^LFP",
}
_KINDS = {
    **dict.fromkeys(["HEOG", "VEOG"], "eog"),
    **dict.fromkeys(["TRIG", "TRIGGER", "MARKER", "MARKERS"], "stim"),
    **dict.fromkeys(["AUX", "ACC", "ACCEL", "ACCELEROMETER", "GYRO", "GYROSCOPE"], "misc"),
    **dict.fromkeys(["ADC", "DAC", "AUDIO", "EYEGAZE", "GAZE", "PUPIL", "PD", "PPG"], "misc"),
    **dict.fromkeys(["GSR", "TEMP", "REF", "SYSCLOCK", "OTHER", "HLU", "FITERR"], "misc"),
    "EKG": "ecg",
}


def electrode(name: str) -> str:
    """Return `FP1` for `EEG Fp1`, `FP1-REF` and `Fp1.` alike, and `FP1-F7` for a pair."""
    bare = _COMMON_REFERENCE.sub("", _PREFIX.sub("", name.upper().strip(" .\0")))
    parts = re.split(r"\s*[-–]\s*", bare)
    return "-".join(re.sub(r"\s", "", _PREFIX.sub("", part).strip(".")) for part in parts)


def modern(name: str) -> str:
    """Return the electrode, with T3 to T6 under their 10-10 names."""
    return "-".join(_OLD_NAMES.get(part, part) for part in electrode(name).split("-"))


def on_scalp(name: str) -> bool:
    """Tell whether this is a 10-05 position, or a pair that begins with one."""
    return _SCALP.fullmatch(electrode(name).split("-")[0]) is not None


def is_scalp_pair(name: str) -> bool:
    parts = electrode(name).split("-")
    return len(parts) == 2 and _on_head(parts)


def is_scalp_montage(names: Sequence[str]) -> bool:
    prefixed = [name.upper().startswith("EEG") and electrode(name).isdigit() for name in names]
    return _mostly(prefixed) or _mostly_scalp_positions(names)


def are_contacts(names: Sequence[str], row: str | None = None) -> bool:
    """Tell a shaft's or a grid's contacts, as T1 to T8, from a cap's, which has a midline too.

    With `row`, such as `T`, only the names of that row are counted.
    """
    firsts = {electrode(name).split("-")[0] for name in names}
    rows = Counter(first.rstrip("0123456789") for first in firsts)
    longest = rows[row] if row else max(rows.values(), default=0)
    return longest > 5 and not any(first.endswith("Z") for first in firsts)


def display_name(name: str) -> str:
    """Return a scalp position as the field writes it (`Fp1`, `FCz`), and other names unchanged."""
    parts = electrode(name).split("-")
    if not _on_head(parts):
        return name
    return "-".join(parts).replace("FP", "Fp").replace("Z", "z").replace("H", "h")


def infer_types(names: Sequence[str]) -> list[str]:
    """Type channels by their names, for formats in which every voltage passes for EEG.

    An unknown name counts as brain, unless most of the others are scalp positions: then it is
    likely one of the amplifier's spare inputs.
    """
    typed = [_type_of(name) for name in names]
    scalp = _mostly_scalp_positions([n for n, kind in zip(names, typed, strict=True) if not kind])

    def fallback(name: str) -> str:
        if not scalp or on_scalp(name):
            return "eeg"
        if electrode(name).split("-")[0] in EARS:
            return "misc"
        return "eeg" if name.upper().startswith("EEG") else "unknown"

    return [kind or fallback(name) for name, kind in zip(names, typed, strict=True)]


def kind_of(stated: str) -> str | None:
    """Return the type that BIDS or an LSL stream states, or None if it is not known here."""
    word = stated.strip().upper()
    return word.lower() if word.lower() in (*BRAIN_TYPES, *_TYPE_BY_PATTERN) else _KINDS.get(word)


def _on_head(parts: Sequence[str]) -> bool:
    return all(_SCALP.fullmatch(part) or part in EARS for part in parts)


def _mostly_scalp_positions(names: Sequence[str]) -> bool:
    return not are_contacts(names) and _mostly([on_scalp(name) for name in names])


def _type_of(name: str) -> str | None:
    bare = re.sub(r"^(POL|EEG)\s+", "", name.upper().strip())
    return next((kind for kind, found in _TYPE_BY_PATTERN.items() if re.search(found, bare)), None)


def _mostly(marks: Sequence[bool]) -> bool:
    return sum(marks) > 0.6 * len(marks)
