"""What a predictor or a detector made of a recording, in the one form that the viewer shows."""

import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from cortiscope.io.recording import Recording
from cortiscope.web.viewer.questions import page_warnings

if TYPE_CHECKING:
    import pandas as pd

    from cortiscope.predictor.predictor import Predictor
    from decoders.decoder import Decoder
    from features.sleep.hypnogram import Hypnogram

Kind = Literal["classes", "stages", "numbers", "words", "detector"]
EVENT_COLUMNS = ["onset", "duration", "label", "channel", "score"]


class Download(NamedTuple):
    title: str
    content: Callable[[], bytes]


@dataclass(frozen=True, eq=False)
class Analysis:
    """A finished result. Times are seconds on the recording's time line, gaps included."""

    title: str
    kind: Kind
    source: str
    """The name of the predictor or detector, which is the same whenever it is run again."""
    finding: str
    recording: Recording
    """As it was analysed, with the channels' names that the predictor needs."""
    events: "pd.DataFrame"
    """Episodes, words or detections in order of time, with the `EVENT_COLUMNS`. The `channel` of
    an episode is empty, and its `score` is its probability. A `score` may be NaN."""
    explanation: str = ""
    grounds: Sequence[str] = ()
    warnings: Sequence[str] = ()
    windows: "pd.DataFrame | None" = None
    """The table of `predict`. For words, that of the sliding windows in which they were spotted."""
    classes: Sequence[str] = ()
    targets: Sequence[str] = ()
    predictor: "Predictor | None" = None
    calibrate: Sequence[Recording] = ()
    decoder: "Decoder | None" = None
    """The predictor's, as it was calibrated for this result."""
    hypnogram: "Hypnogram | None" = None
    """The predicted stages, or those that a detector was given."""
    hypnogram_is_scored: bool = False
    score_name: str = "Probability"
    """The heading of the events' `score`, with its unit."""
    held_out: bool = False
    """If true, `windows` are a run's held-out outputs, with the true `label` or `label_<target>`,
    and `events` are the stretches of the true labels."""
    predictor_caveat: str = ""
    """What to say beside an explanation, if `predictor` is not the model that gave `windows`."""
    settings: Sequence[str] = ()
    """What the user chose for it, in words."""
    other_bytes: int = 0
    """About how much memory it holds beside its two tables."""
    downloads: Mapping[str, Download] = field(default_factory=dict)
    """By the file's name."""
    id: str = field(default_factory=lambda: secrets.token_hex(4))

    @property
    def window(self) -> float:
        """The seconds of one of the `windows`, or 0 if it has none."""
        windows = self.windows
        return 0.0 if windows is None or windows.empty else float(windows["duration"].iloc[0])

    @property
    def nbytes(self) -> int:
        tables = [self.events] if self.windows is None else [self.events, self.windows]
        return self.other_bytes + sum(int(table.memory_usage().sum()) for table in tables)

    def summary(self) -> dict[str, Any]:
        """Return what the page's store holds of it, which does not grow with the recording."""
        return {
            "id": self.id,
            "title": self.title,
            "kind": self.kind,
            "source": self.source,
            "finding": self.finding,
            "explanation": self.explanation,
            "grounds": list(self.grounds),
            "warnings": page_warnings(self.warnings, Path(self.recording.name).parent),
            "classes": list(self.classes),
            "targets": list(self.targets),
            "window": self.window or None,
            "eventCount": len(self.events),
            "scoreName": self.score_name,
            "settings": list(self.settings),
            "heldOut": self.held_out,
            "downloads": [
                {"name": name, "title": one.title} for name, one in self.downloads.items()
            ],
        }


def target_columns(targets: Sequence[str], prefix: str) -> list[str]:
    """Return the column `label` or `prediction`, or with several targets one for each."""
    return [f"{prefix}_{name}" for name in targets] if len(targets) > 1 else [prefix]
