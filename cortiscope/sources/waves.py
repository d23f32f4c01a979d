"""Spikes as travelling waves: their fits, and the tables and findings.

Format: Travelling waves
------------------------
`sources waves` reads:

- **A continuous recording** of MEG or EEG at 100 Hz or more, with 10 s or more free of spikes. That
  background whitens the data, so `--noise-cov` is not needed.
- **A cortical surface** with edges of 4 mm or less (MNE's `ico5` or `oct7`). Up to 7 mm (`oct6`)
  brings a warning. A coarser mesh, a volume and the sphere are refused.
- **The spikes.** By default the `fpcm` detector finds them. `--spikes` takes a table with
  `peak_time`, or `onset` and perhaps `duration`. `--condition` names their `trial_type` there (by
  default `spike`), or else the recording's annotations. Events within 80 ms of a peak are one
  spike.

It writes:

- `clusters.tsv`: By rank: `spikes`, `waves`, their `share` with its 95% interval, the median `r2`,
  `r2_static` and `speed`, and the mean direction.
- `spikes.tsv`: A row for each spike, with its peak as `onset`, and its `cluster` or 0.
- `directions.tsv`: Each direction of each `spike`'s wave, with its `weight` and where its path
  ends.
- `starts-*.stc`: How many wave-like spikes start at each vertex.
- `wave-*.stc`: The clearest wave of the first cluster over time, in Am.

The further columns of `spikes.tsv` are:

- `focal`, `wave_like`: Whether a dipole fits the spike well enough for it to be clustered, and
  whether a wave does.
- `r2`, `r2_static`: The share of the whitened spike that each model explains, within the 14 main
  field patterns of the cortex around it.
- `evidence`: How much more the wave explains, over the variance that neither model explains.
- `speed`, `direction_x`, `_y`, `_z`: In m/s, and as a unit vector from start to end. They mean
  little unless the spike is `wave_like`.
- `directions`, `spherical`: How many directed waves are mixed, and the share of the wave that
  spreads all ways.
- `start`, `start_time`: The source at which the best wave starts, and when it peaks there.
- `dipole`, `subspace_correlation`, `other_sources`: The best dipole, its fit, and how many others
  lie over 4 cm away.
- `source` and its place: `start` for a wave-like spike, and otherwise `dipole`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cortiscope.io.progress import track
from cortiscope.io.wording import counted
from cortiscope.sources.head import HeadModel
from cortiscope.sources.measured import SensorData
from cortiscope.sources.outputs import write_estimate
from features.arrays import Array, evenly
from features.errors import InputError, errors_about, warn
from features.sources.mesh import Mesh
from features.sources.wave_noise import WINDOW_SECONDS, SpikeWindow
from features.sources.wave_scan import WaveSettings, check_mesh
from features.sources.waves import Waves, fitter_for

DISCLAIMER = (
    "This is a research aid, not a diagnosis, and must not guide surgery. Its accuracy is measured "
    "only on simulated spikes."
)

NEEDS_SURFACE = (
    "Give --forward a model of a cortical surface, from MNE's setup_source_space with "
    'spacing="ico5" or "oct7".'
)

_MAX_BACKGROUND_WINDOWS = 600
_WINDOWS_AT_ONCE = 50

# The background keeps this far from a spike's peak, which also leaves out its slow wave.
_SECONDS_BEFORE_SPIKE = 0.05
_SECONDS_AFTER_SPIKE = 0.4


@dataclass(frozen=True)
class WaveFindings:
    waves: Waves
    marks: pd.DataFrame
    """The `peak_time` and `channels` of each spike."""
    head: HeadModel
    mesh: Mesh
    settings: WaveSettings

    @property
    def example(self) -> int | None:
        """The clearest wave of the first cluster, or failing that of all."""
        spikes = self.waves.spikes[self.waves.spikes.wave_like]
        first = spikes[spikes.cluster == 1]
        clarity = "r2" if self.settings.paper else "evidence"
        return int((first if len(first) else spikes)[clarity].idxmax()) if len(spikes) else None

    @property
    def finding(self) -> str:
        spikes, clusters = self.waves.spikes, self.waves.clusters
        if not len(spikes):
            return "There are no spikes to analyse."
        text = f"Wave-like spikes: {spikes.wave_like.sum():,} of {len(spikes):,}."
        if self.settings.paper:
            text += " The published method judges by R² alone, which static spikes pass too."
        if stray := int((~spikes.focal).sum()):
            text += f" Set aside, as no dipole fits: {stray:,}."
        if not len(clusters):
            return (
                f"{text} Nowhere do {counted(self.settings.cluster_size, 'spike')} lie within "
                f"{1e3 * self.settings.cluster_radius:g} mm, so there is no cluster to rank."
            )
        if not clusters.waves.any():
            return f"{text} No cluster has any, so none is ranked above another."
        first, *runners_up = clusters.itertuples()
        which = f"Of {len(clusters)} clusters, the first" if runners_up else "The only cluster"
        text += (
            f" {which} lies in the {self._side(first.source)} hemisphere, at "
            f"{self._place(first.source)} mm, and {first.waves} of its {first.spikes} spikes "
            f"({first.share:.0%}) travel, at about {first.speed:.1f} m/s."
        )
        if runners_up and first.share_low <= clusters.share_high[1]:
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
            fit = [f"{cluster.r2:.2f}", "–" if self.settings.paper else f"{cluster.r2_static:.2f}"]
            speed = f"{cluster.speed:.1f}" if cluster.waves else "–"
            rows.append([*where, str(cluster.spikes), share, *fit, speed])
        return rows

    def tables(self) -> list[pd.DataFrame]:
        """Return the spikes, the directions and the clusters, with sources as places."""
        spikes, peaks = self.waves.spikes, self.marks.peak_time
        events = pd.DataFrame({"onset": peaks, "duration": 0.0, "channels": self.marks.channels})
        spikes = events.join(spikes.assign(start_time=spikes.start_time + peaks))
        tables = [
            self._with_positions(spikes, "source"),
            self._with_positions(self.waves.directions, "end", "_end"),
            self._with_positions(self.waves.clusters, "source"),
        ]
        return [table.round(4) for table in tables]

    def write_estimates(self, folder: Path, sfreq: float) -> list[Path]:
        """Write where the waves start, and the example's course. Return the files to open."""
        waves = self.waves
        space = self.head.space
        times = SpikeWindow.at(sfreq).times
        starts = np.bincount(waves.spikes.start[waves.spikes.wave_like], minlength=waves.sources)
        course = np.zeros((waves.sources, len(times)))
        onset = times[0]
        if (spike := self.example) is not None:
            course = waves.activity(spike)
            onset = onset + self.marks.peak_time[spike]
        return [
            write_estimate(folder / "starts", space, starts)[0],
            write_estimate(folder / "wave", space, course, onset, 1 / sfreq)[0],
        ]

    def _with_positions(self, table: pd.DataFrame, column: str, suffix: str = "") -> pd.DataFrame:
        places = self.head.space.columns(table[column], suffix)
        del places["source" + suffix]
        return table.assign(**places)

    def _side(self, source: Any) -> str:
        return str(self.head.space.columns([source])["hemisphere"][0])

    def _place(self, source: Any) -> str:
        return ", ".join(f"{mm:z.0f}" for mm in 1e3 * self.mesh.positions[source])


def find_waves(
    measured: SensorData, head: HeadModel, mesh: Mesh, marked: pd.DataFrame, settings: WaveSettings
) -> WaveFindings:
    """Fit the `marked` spikes that lie in the chosen time window."""
    window = SpikeWindow.at(measured.sfreq)
    first, stop = np.array(measured.span(*measured.window)) / measured.sfreq
    spikes = marked[marked.peak_time.between(first, stop)]
    kind, prepared = fitter_for(settings, window)
    windows, kept = _windows(measured, head, window, prepared, spikes.peak_time.to_numpy())
    if not kept.all():
        lost = counted(int((~kept).sum()), "spike")
        warn(
            f"{measured.name}: {lost} left out, for bad signal, a gap or the file's end.",
            gravity="minor",
        )
    fits = []
    if len(windows):
        spike_free = _background_times(marked.peak_time.to_numpy(), first, stop)
        background, _ = _windows(measured, head, window, prepared, spike_free)
        with errors_about(measured.name):
            fitter = kind(head.gain[..., 0], mesh, window, background, settings)
        fits = [fitter.fit(spike) for spike in track(windows, "Fitting waves", len(windows))]
    waves = Waves.of(fits, mesh.positions, window.times, settings)
    return WaveFindings(waves, spikes[kept].reset_index(drop=True), head, mesh, settings)


def surface_mesh(head: HeadModel) -> Mesh:
    if not len(head.space.triangles):
        raise InputError(f"{head.model} has no surface for a wave to travel along. {NEEDS_SURFACE}")
    with errors_about(head.model):
        mesh = Mesh.of(head.space.positions, head.space.triangles)
        check_mesh(mesh)
    return mesh


def _background_times(peaks: Array, first: float, stop: float) -> Array:
    """Return the middles of windows, from all over the recording, that keep clear of spikes."""
    middles = np.arange(first + WINDOW_SECONDS, stop - WINDOW_SECONDS, 1.01 * WINDOW_SECONDS)
    reach = [
        middles - WINDOW_SECONDS / 2 - _SECONDS_AFTER_SPIKE,
        middles + WINDOW_SECONDS / 2 + _SECONDS_BEFORE_SPIKE,
    ]
    middles = middles[np.equal(*np.searchsorted(peaks, reach))]
    return middles[evenly(len(middles), _MAX_BACKGROUND_WINDOWS)]


def _windows(
    measured: SensorData,
    head: HeadModel,
    window: SpikeWindow,
    prepared: Callable[[Array], Array],
    times: Array,
) -> tuple[Array, Array]:
    """Return (windows, virtual channels, freqs or samples), and which times gave a window."""
    windows, kept = [], []
    for batch in np.array_split(times, len(times) // _WINDOWS_AT_ONCE + 1):
        trials, whole = measured.around(batch, *window.times[[0, -1]])
        windows.append(head.whiten(prepared(trials)))
        kept.append(whole)
    return np.concatenate(windows), np.concatenate(kept)
