"""The `data` group of the config. Its keys are explained in conf/data."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from cortiscope.io.paths import user_path
from cortiscope.io.tables import MAX_MANIFEST_ROWS, Table, column_name, read_table
from cortiscope.io.text import check_encoding
from cortiscope.studies.bids import bids_table
from cortiscope.studies.labelling import Labelling
from cortiscope.studies.manifest import study_from_table
from cortiscope.studies.numbers import read_numbers, with_numbers
from cortiscope.studies.pairs import parse_pairs, parse_where
from cortiscope.studies.selection import events_where, lines_where, without_brief_states
from cortiscope.studies.study import COLUMNS, STATE, Study
from cortiscope.studies.subjects import lines_of_subjects, name_key
from features.errors import InputError, check_choice

_MAX_SOURCES = 256


@dataclass
class Data:
    """How a source of recordings is preprocessed and cut into windows.

    Parameters
    ----------
    channels, window, hop, reference, highpass, notch, exclude, bandstop, continuous, subset
        As in [`data=windows`](settings.md#data-windows).
    forward, sources, merge_stages, eyes_and_chin
        As there too.
    """

    channels: Any = None
    window: float = 4.0
    hop: float | None = None
    reference: Any = "auto"
    highpass: float | None = 0.3
    notch: Any = field(default_factory=lambda: [50, 60])
    exclude: Any = None
    bandstop: Any = None
    continuous: bool = False
    subset: str = "all"
    forward: str | None = None
    sources: Any = None
    merge_stages: bool = False
    eyes_and_chin: bool = False

    def __post_init__(self) -> None:
        check_choice("data.subset", self.subset, ("all", "first", "second", "odd", "even"))
        for key in ("window", "hop"):
            value = getattr(self, key)
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"data.{key} must be a number of seconds above 0, not {value}.")
        if self.highpass and not self.highpass >= 0.001:
            raise InputError(
                f"data.highpass must be 0.001 Hz or more, or null, not {self.highpass}."
            )
        if not all(isinstance(hz, int | float) and hz >= 10 for hz in self.mains):
            raise InputError(f"data.notch must be 50, 60, [50,60] or null, not {self.notch}.")
        if self.channels is not None:
            self.channels = _names("channels", self.channels)
        self.exclude = None if self.exclude in (None, []) else _names("exclude", self.exclude)
        self.bandstop = None if self.bandstop in (None, []) else _parse_bands(self.bandstop)
        if self.reference not in (None, "none", "auto", "average"):
            self.reference = _names("reference", self.reference)
        self.sources = _parse_sources(self.sources) if self.sources not in (None, []) else None

    @property
    def mains(self) -> list[float]:
        return [] if self.notch in (None, "none", 0) else _as_list(self.notch)

    @property
    def has_target(self) -> bool:
        """Whether it asks for a variable to be estimated, and not for classes."""
        return self.continuous

    def study(self) -> Study:
        raise NotImplementedError

    def spoken_study(self) -> Study:
        """Return the study with its audio."""
        return self.study()

    def any_study(self) -> Study:
        """Return the study with all its rows, whether or not they have labels."""
        return self.study()


@dataclass
class ManifestData(Data):
    r"""`data=manifest`: the recordings that a [manifest](formats.md#manifest) lists.

    Parameters
    ----------
    path
        The manifest.
    target, rename, mapping, offset, stage_seconds, trial_seconds, unmarked, events_column
        As in [`data=manifest`](settings.md#data-manifest) and [its
        labels](settings.md#data-labels).
    use_bad_channels, similar_names, encoding, subjects, where
        As there too.

    Examples
    --------
    >>> from pathlib import Path
    >>> import numpy as np
    >>> from cortiscope.studies import ManifestData
    >>> np.save("P1.npy", np.random.default_rng(0).normal(0, 20, (2, 1024)))
    >>> _ = Path("study.csv").write_text(
    ...     "path,subject,label,start,stop,sfreq,unit\n"
    ...     "P1.npy,P1,rest,0,4,128,uV\nP1.npy,P1,task,4,8,128,uV\n"
    ... )
    >>> [row.events[0].label for row in ManifestData(path="study.csv").study().rows]
    ['rest', 'task']
    """

    path: str = "???"
    target: Any = None
    rename: Any = None
    mapping: Any = None
    offset: float | None = None
    stage_seconds: float = 30.0
    trial_seconds: float | None = None
    unmarked: str | None = None
    events_column: str | None = None
    use_bad_channels: bool | None = None
    similar_names: str | None = None
    encoding: str | None = None
    subjects: Any = None
    where: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (0 < self.stage_seconds < math.inf and math.isfinite(self.offset or 0.0)):
            raise InputError("data.stage_seconds must be above 0, and data.offset a number.")
        if self.trial_seconds is not None and not 0 < self.trial_seconds < math.inf:
            raise InputError(f"data.trial_seconds must be above 0, not {self.trial_seconds}.")
        check_encoding(self.encoding)
        if self.subjects == []:
            raise InputError("data.subjects is empty. Name some, as in [S01,S02], or leave it out.")
        if self.similar_names is not None:
            check_choice("data.similar_names", self.similar_names, ("same", "different"))
        if self.mapping is not None:
            self.mapping = parse_pairs("data.mapping", self.mapping, "{T1:left,T2:right,T0:null}")
        parse_where(self.where or {})
        if self.rename is not None:
            self.rename = parse_pairs("data.rename", self.rename, "{X1:Fp1}")
            if None in self.rename.values():
                raise InputError("data.rename needs a new name for each channel, as in {X1:Fp1}.")

    @property
    def has_target(self) -> bool:
        return self.continuous or self.target is not None

    @property
    def conditions(self) -> dict[str, list[str]]:
        """For each column of `where`, the values that are kept, or none if all are."""
        return parse_where(self.where or {})

    def study(self) -> Study:
        return self._read()

    def spoken_study(self) -> Study:
        return self._read(with_audio=True)

    def any_study(self) -> Study:
        return self._read(labels_optional=True)

    def _table(self, path: Path, labelling: Labelling) -> Table:
        if path.is_dir():
            raise InputError(
                f"{path} is a folder. Use data=bids for a BIDS dataset, or draft a manifest with "
                "`cortiscope manifest`."
            )
        expected = [*COLUMNS, *map(column_name, self._target_names), *self.conditions]
        table = read_table(path, list(dict.fromkeys(expected)), MAX_MANIFEST_ROWS, self.encoding)
        if self.subjects is None:
            return table
        wanted = list(map(str, _as_list(self.subjects)))
        return lines_of_subjects(table, path, wanted, exact=self.similar_names == "different")

    @property
    def _target_names(self) -> list[str]:
        return [] if self.target is None else _names("target", self.target)

    def _with_target_channels(self, table: Table) -> Table:
        """Give every row the channels that `data.target` names."""
        cells = {"target": "|".join(self._target_names)}
        lines = [line._replace(cells=line.cells | cells) for line in table.lines]
        return Table(list(dict.fromkeys([*table.columns, *cells])), lines)

    def _read(self, with_audio: bool = False, labels_optional: bool = False) -> Study:
        path = user_path(self.path)
        rename = self.rename or {}
        # With a target, labels serve only to choose the rows and events that data.mapping lists.
        where = {column: values for column, values in self.conditions.items() if values}
        beside_target = self.has_target and STATE in where
        optional = labels_optional or (
            self.target is not None and (self.mapping is None or beside_target)
        )
        labelling = Labelling(
            self.mapping,
            self.offset,
            self.stage_seconds,
            optional,
            self.encoding,
            self.events_column,
            self.trial_seconds,
            self.unmarked,
            events_are_states=beside_target,
            merges_stages=self.merge_stages,
        )
        whole = self._table(path, labelling)
        table, kept = lines_where(whole, path, where)
        numbers = read_numbers(table, path, self._target_names, or_channels=self.continuous)
        if numbers:
            table = numbers.table
        elif self.target is not None:
            table = self._with_target_channels(table)
        study = study_from_table(
            table, path, labelling, self.continuous and not numbers, with_audio, self.similar_names
        ).with_channels(rename, bool(self.use_bad_channels))
        study = events_where(replace(study, where=kept), where, labelling)
        study = without_brief_states(study, self.window)
        if numbers:
            study = with_numbers(study, numbers, whole_rows=optional)
        key = str if self.similar_names == "different" else name_key
        named = {key(name) for line in whole.lines if (name := line.cells.get("subject"))}
        return replace(study, unselected_subjects=len(named - set(map(key, study.subjects))))


@dataclass
class BidsData(ManifestData):
    """`data=bids`: the recordings of a [BIDS dataset](formats.md#bids-datasets).

    Parameters
    ----------
    path
        The folder that holds `sub-*`.
    label
        What gives the labels: `task`, `session`, `run`, `acquisition`, or a column of the dataset's
        tables. By default `trial_type`.
    sessions, tasks
        Which to use. By default all.
    datatype
        `eeg`, `ieeg` or `meg`, if the dataset has several.

    Examples
    --------
    >>> from pathlib import Path
    >>> import mne
    >>> import numpy as np
    >>> from cortiscope.studies import BidsData
    >>> rng, info = np.random.default_rng(0), mne.create_info(["Cz"], 128, "eeg")
    >>> (folder := Path("dataset/sub-01/eeg")).mkdir(parents=True)
    >>> for task in ("rest", "count"):
    ...     raw = mne.io.RawArray(rng.normal(0, 2e-5, (1, 1024)), info, verbose="error")
    ...     _ = raw.save(folder / f"sub-01_task-{task}_eeg.fif", verbose="error")
    >>> study = BidsData(path="dataset", label="task").study()
    >>> sorted(row.events[0].label for row in study.rows)
    ['count', 'rest']
    """

    label: str | None = None
    sessions: Any = None
    tasks: Any = None
    datatype: str | None = None

    @property
    def conditions(self) -> dict[str, list[str]]:
        """The column that gives the labels can be named by its own title."""
        title = column_name(self.label or "label")
        return {"label" if key == title else key: kept for key, kept in super().conditions.items()}

    def _table(self, path: Path, labelling: Labelling) -> Table:
        if self.continuous and self.target is None:
            raise InputError("A BIDS dataset names no target. Give its channels as data.target.")
        filters = {"sub": self.subjects, "ses": self.sessions, "task": self.tasks}
        wanted = {
            entity: list(map(str, _as_list(values)))
            for entity, values in (filters | {"datatype": self.datatype}).items()
            if values is not None
        }
        labelling.column = self.events_column or self.label
        optional = labelling.optional or self.continuous
        with_states = bool(self.conditions.get(STATE) or self.events_column)
        table = bids_table(path, self.label, wanted, optional, self.encoding, with_states)
        if "label" in table.columns:
            labelling.column = self.events_column
        return table


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _parse_bands(value: Any) -> list[list[float]]:
    nested = isinstance(value, list) and isinstance(value[0], list)
    bands = value if nested else [value]
    for band in bands:
        numbers = isinstance(band, list) and all(isinstance(hz, int | float) for hz in band)
        if not (numbers and len(band) == 2 and 0 <= band[0] < band[1]):
            raise InputError(
                f"data.bandstop must be bands in Hz, as in [8,13] or [[0,4],[30,inf]], not {value}."
            )
    return [[float(hz) for hz in band] for band in bands]


def _parse_sources(value: Any) -> Any:
    def is_position(place: Any) -> bool:
        numbers = isinstance(place, list) and all(type(mm) in (int, float) for mm in place)
        return numbers and len(place) == 3 and all(map(math.isfinite, place))

    if type(value) is int and 1 <= value <= _MAX_SOURCES:
        return value
    places = [value] if is_position(value) or not isinstance(value, list) else value
    valid = all(isinstance(place, str) or is_position(place) for place in places)
    if len(places) > _MAX_SOURCES or not valid:
        raise InputError(
            f"data.sources must be a number of places up to {_MAX_SOURCES}, electrodes as in "
            f"[C3,C4], or positions in mm as in [[-40,10,90]], not {value}."
        )
    return places


def _names(key: str, value: Any) -> list[str]:
    names = _as_list(value)
    if not names or not all(isinstance(name, str | int) for name in names):
        raise InputError(f"data.{key} must name channels, as in [Fp1,Fp2], and not be {value}.")
    return [str(name) for name in names]
