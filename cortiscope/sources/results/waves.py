"""What `cortiscope sources waves` found, as tables and sentences."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from cortiscope.io.wording import counted
from cortiscope.sources.heads.head import Head
from features.sources.mesh import Mesh
from features.sources.wave_settings import WaveSettings
from features.sources.wave_tables import Waves

DISCLAIMER = (
    "This is a research aid, not a diagnosis, and must not guide surgery. Its accuracy is measured "
    "only on simulated spikes."
)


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
        own: Any
        for own in self.waves.clusters.itertuples():
            share = f"{own.share:.0%} ({own.share_low:.0%} to {own.share_high:.0%})"
            where = [str(own.cluster), self._side(own.source), self._place(own.source)]
            fit = [f"{own.r2:.2f}", f"{own.r2_static:.2f}"]
            speed = f"{own.speed:.1f}" if own.waves else "–"
            rows.append([*where, str(own.spikes), share, *fit, speed])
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

    def _placed(self, table: pd.DataFrame, column: str, suffix: str = "") -> pd.DataFrame:
        places = self.head.space.columns(table[column], suffix)
        del places["source" + suffix]
        return table.assign(**places)

    def _side(self, source: Any) -> str:
        return str(self.head.space.columns([source])["hemisphere"][0])

    def _place(self, source: Any) -> str:
        return ", ".join(f"{own:z.0f}" for own in 1e3 * self.mesh.positions[source])
