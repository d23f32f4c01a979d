"""Spikes as travelling waves: when they peak, their fits, and the tables and findings."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cortiscope.detection.search import survey
from cortiscope.detection.signals import Signals
from cortiscope.io.progress import track
from cortiscope.io.recording import Recording
from cortiscope.io.tables import Line, number, read_table
from cortiscope.io.wording import counted, listed
from cortiscope.sources.head import Head
from cortiscope.sources.measured import Measured
from cortiscope.sources.outputs import write_estimate
from features.arrays import Array, evenly
from features.epilepsy.spikes import spike_method
from features.errors import InputError, warn
from features.sources.mesh import Mesh
from features.sources.wave_noise import WINDOW, Window
from features.sources.wave_scan import Scanner, check_mesh
from features.sources.wave_settings import WaveSettings
from features.sources.waves import Waves

DISCLAIMER = (
    "This is a research aid, not a diagnosis, and must not guide surgery. Its accuracy is measured "
    "only on simulated spikes."
)

NEEDS_SURFACE = (
    "Give --forward a model of a cortical surface, from MNE's setup_source_space with "
    'spacing="ico5" or "oct7".'
)

_MOST_BACKGROUND = 600
_WINDOWS_AT_ONCE = 50

# A spike's slow wave is no background either.
_BEFORE, _AFTER = 0.05, 0.4

_COLUMNS = ("onset", "duration", "channel", "trial_type", "peak_time")
_TOGETHER = 0.025
_ONE_SPIKE = 0.08
_LONGEST = 0.2
_DETECTED_ON = 3


@dataclass(frozen=True)
class WaveFindings:
    waves: Waves
    marks: pd.DataFrame
    """The `peak_time` and `channels` of each spike."""
    head: Head
    mesh: Mesh
    settings: WaveSettings

    @property
    def example(self) -> int | None:
        """The clearest wave of the first cluster, or failing that of all."""
        spikes = self.waves.spikes[self.waves.spikes.wave_like]
        first = spikes[spikes.cluster == 1]
        return int((first if len(first) else spikes).evidence.idxmax()) if len(spikes) else None

    @property
    def finding(self) -> str:
        spikes, clusters = self.waves.spikes, self.waves.clusters
        if not len(spikes):
            return "There are no spikes to analyse."
        text = f"Wave-like spikes: {spikes.wave_like.sum():,} of {len(spikes):,}."
        if stray := int((~spikes.focal).sum()):
            text += f" Set aside, as no dipole fits: {stray:,}."
        if not len(clusters):
            return (
                f"{text} Nowhere do {counted(self.settings.cluster_size, 'spike')} lie within "
                f"{1e3 * self.settings.cluster_radius:g} mm, so there is no cluster to rank."
            )
        if not clusters.waves.any():
            return f"{text} No cluster has any, so none is ranked above another."
        first, *others = clusters.itertuples()
        which = f"Of {len(clusters)} clusters, the first" if others else "The only cluster"
        text += (
            f" {which} lies in the {self._side(first.source)} hemisphere, at "
            f"{self._place(first.source)} mm, and {first.waves} of its {first.spikes} spikes "
            f"({first.share:.0%}) travel, at about {first.speed:.1f} m/s."
        )
        if others and first.share_low <= clusters.share_high[1]:
            text += " Its lead over the second could be chance."
        return text

    def ranking(self) -> list[list[str]]:
        """Return a header, and a row for each cluster."""
        header = ["Cluster", "Side", "x, y, z (mm)", "Spikes", "Wave-like (95% interval)"]
        rows = [[*header, "R² wave", "R² static", "Speed (m/s)"]]
        cluster: Any
        for cluster in self.waves.clusters.itertuples():
            share = f"{cluster.share:.0%} ({cluster.share_low:.0%} to {cluster.share_high:.0%})"
            where = [str(cluster.cluster), self._side(cluster.source), self._place(cluster.source)]
            fit = [f"{cluster.r2:.2f}", f"{cluster.r2_static:.2f}"]
            speed = f"{cluster.speed:.1f}" if cluster.waves else "–"
            rows.append([*where, str(cluster.spikes), share, *fit, speed])
        return rows

    def tables(self) -> list[pd.DataFrame]:
        """Return the spikes, the directions and the clusters, with sources as places."""
        spikes, peaks = self.waves.spikes, self.marks.peak_time
        events = pd.DataFrame({"onset": peaks, "duration": 0.0, "channels": self.marks.channels})
        spikes = events.join(spikes.assign(start_time=spikes.start_time + peaks))
        tables = [
            self._placed(spikes, "source"),
            self._placed(self.waves.directions, "end", "_end"),
            self._placed(self.waves.clusters, "source"),
        ]
        return [table.round(4) for table in tables]

    def write_estimates(self, folder: Path, sfreq: float) -> list[Path]:
        """Write where the waves start, and the example's course. Return the files to open."""
        waves, space, times = self.waves, self.head.space, Window.at(sfreq).times
        starts = np.bincount(waves.spikes.start[waves.spikes.wave_like], minlength=waves.sources)
        course, onset = np.zeros((waves.sources, len(times))), times[0]
        if (spike := self.example) is not None:
            course, onset = waves.activity(spike), onset + self.marks.peak_time[spike]
        return [
            write_estimate(folder / "starts", space, starts)[0],
            write_estimate(folder / "wave", space, course, onset, 1 / sfreq)[0],
        ]

    def _placed(self, table: pd.DataFrame, column: str, suffix: str = "") -> pd.DataFrame:
        places = self.head.space.columns(table[column], suffix)
        del places["source" + suffix]
        return table.assign(**places)

    def _side(self, source: Any) -> str:
        return str(self.head.space.columns([source])["hemisphere"][0])

    def _place(self, source: Any) -> str:
        return ", ".join(f"{mm:z.0f}" for mm in 1e3 * self.mesh.positions[source])


def find_waves(
    measured: Measured, head: Head, mesh: Mesh, marked: pd.DataFrame, settings: WaveSettings
) -> WaveFindings:
    """Fit the `marked` spikes that lie in the chosen time window."""
    window = Window.at(measured.sfreq)
    first, stop = np.array(measured.span(*measured.window)) / measured.sfreq
    spikes = marked[marked.peak_time.between(first, stop)]
    spectra, kept = _spectra(measured, head, window, spikes.peak_time.to_numpy())
    if not kept.all():
        lost = counted(int((~kept).sum()), "spike")
        warn(f"{measured.name}: {lost} left out, for bad signal, a gap or the file's end.")
    fits = []
    if len(spectra):
        quiet = _background_times(marked.peak_time.to_numpy(), first, stop)
        background, _ = _spectra(measured, head, window, quiet)
        try:
            scanner = Scanner(head.gain[..., 0], mesh, window, background, settings)
        except InputError as error:
            raise InputError(f"{measured.name}: {error}") from error
        fits = [scanner.fit(spike) for spike in track(spectra, "Fitting waves", len(spectra))]
    waves = Waves.of(fits, mesh.positions, window.times, settings)
    return WaveFindings(waves, spikes[kept].reset_index(drop=True), head, mesh, settings)


def mesh_of(head: Head) -> Mesh:
    if not len(head.space.triangles):
        raise InputError(f"{head.model} has no surface for a wave to travel along. {NEEDS_SURFACE}")
    try:
        mesh = Mesh.of(head.space.positions, head.space.triangles)
        check_mesh(mesh)
    except InputError as error:
        raise InputError(f"{head.model}: {error}") from error
    return mesh


def _background_times(peaks: Array, first: float, stop: float) -> Array:
    """Return the middles of windows, from all over the recording, that keep clear of spikes."""
    middles = np.arange(first + WINDOW, stop - WINDOW, 1.01 * WINDOW)
    reach = [middles - WINDOW / 2 - _AFTER, middles + WINDOW / 2 + _BEFORE]
    middles = middles[np.equal(*np.searchsorted(peaks, reach))]
    return middles[evenly(len(middles), _MOST_BACKGROUND)]


def _spectra(measured: Measured, head: Head, window: Window, times: Array) -> tuple[Array, Array]:
    """Return (windows, virtual channels, freqs), and which times gave a window."""
    spectra, kept = [], []
    for some in np.array_split(times, len(times) // _WINDOWS_AT_ONCE + 1):
        trials, whole = measured.around(some, *window.times[[0, -1]])
        spectra.append(head.whiten(window.spectra(trials)))
        kept.append(whole)
    return np.concatenate(spectra), np.concatenate(kept)


def spike_times(
    measured: Measured,
    table: Path | None,
    label: str | None,
    least: int | None,
    open_recording: Callable[[], Recording],
    encoding: str | None = None,
) -> pd.DataFrame:
    """Return a row for each spike: its `peak_time`, and on how many `channels`, `least` or more.

    They come from the `table`, or else from the annotations with this `label`, or are detected.
    """
    if table:
        times, channels = _from_table(table, label, measured, encoding)
    elif label is not None:
        times, channels = _from_annotations(measured, label)
    else:
        signals = Signals.of(open_recording(), measured.names)
        events = survey(signals, spike_method("fpcm", measured.sfreq, len(signals.names))).events
        times, channels = events.peak_time.to_numpy(), events.channel.to_numpy()
        least = least or _DETECTED_ON
    spikes = merged(times, channels)
    if (few := spikes.channels < (least or 1)).any():
        warn(
            f"{counted(int(few.sum()), 'event')} on fewer than {least} channels left aside. "
            "--min-channels sets that number."
        )
    return spikes[~few].reset_index(drop=True)


def merged(times: Array, channels: Array) -> pd.DataFrame:
    """Join the events of one spike, at the median of those that peak most closely together.

    The densest go first, so that a stray event just before a spike neither splits nor moves it.
    """
    order = np.argsort(times, kind="stable")
    times, channels = times[order], channels[order]
    firsts, stops = np.searchsorted(times, [times - _TOGETHER, times + _TOGETHER])
    free, rows = np.ones(len(times), bool), []
    for event in np.argsort(firsts - stops, kind="stable"):
        if free[event]:
            close = slice(firsts[event], stops[event])
            peak = np.median(times[close][free[close]])
            same_spike = slice(*np.searchsorted(times, [peak - _ONE_SPIKE, peak + _ONE_SPIKE]))
            rows.append((peak, len(set(channels[same_spike][free[same_spike]]))))
            free[same_spike] = False
    kinds = {"peak_time": float, "channels": int}
    return pd.DataFrame(sorted(rows), columns=list(kinds)).astype(kinds)


def _from_table(
    path: Path, label: str | None, measured: Measured, encoding: str | None
) -> tuple[Array, Array]:
    table = read_table(path, _COLUMNS, encoding=encoding)
    if not {"onset", "peak_time"} & set(table.columns):
        raise InputError(
            f"{path} has no column onset or peak_time, only {listed(table.columns, 8)}. Give the "
            "table of `cortiscope detect spikes`."
        )
    lines = table.lines
    if lines and ("trial_type" in table.columns or label is not None):
        kinds = [line.cells.get("trial_type", "n/a") for line in lines]
        wanted = _labelled(kinds, label or "spike", str(path))
        lines = [line for line, kept in zip(lines, wanted, strict=True) if kept]
    times = np.array([_peak(path, line) for line in lines], float)
    end = measured.samples / measured.sfreq
    if (outside := (times < 0) | (times > end)).any():
        raise InputError(
            f"{path} has a spike at {times[outside][0]:g} s, but {measured.name} runs from 0 to "
            f"{end:g} s. Give this recording's own table, with times in seconds."
        )
    return times, np.array([line.cells.get("channel", "") for line in lines], object)


def _peak(path: Path, line: Line) -> float:
    try:
        if line.fault:
            raise InputError(line.fault)
        if (peak := number(line, "peak_time")) is not None:
            return peak
        if (onset := number(line, "onset")) is None:
            raise InputError("It has no time. Fill in onset, or remove the line.")
        return _middle(onset, number(line, "duration") or 0.0)
    except InputError as error:
        raise InputError(f"{path}, line {line.number}: {error}") from error


def _middle(onset: float, duration: float) -> float:
    if not 0 <= duration <= _LONGEST:
        raise InputError(
            f"The spike at {onset:g} s lasts {duration:g} s, which does not tell where it peaks. "
            f"Mark the peak itself, or up to {_LONGEST:g} s around it."
        )
    return onset + duration / 2


def _from_annotations(measured: Measured, label: str) -> tuple[Array, Array]:
    wanted = _labelled([event.label for event in measured.events], label, measured.name)
    events = [event for event, kept in zip(measured.events, wanted, strict=True) if kept]
    try:
        times = np.array([_middle(event.onset, event.duration) for event in events])
    except InputError as error:
        raise InputError(f"{measured.name}: {error}") from error
    return times, np.zeros(len(times), int)


def _labelled(labels: list[str], label: str, owner: str) -> list[bool]:
    wanted = [text.strip().casefold() == label.casefold() for text in labels]
    if not any(wanted):
        raise InputError(
            f"{owner} marks no {label!r}. It marks: {listed(sorted(set(labels)), 8) or 'nothing'}. "
            "Name the spikes' label with --condition."
        )
    if others := [text for text, kept in zip(labels, wanted, strict=True) if not kept]:
        names = listed(sorted(set(others)), 8)
        warn(f"{owner}: {counted(len(others), 'event')} of other kinds left aside ({names}).")
    return wanted
