"""`cortiscope sources waves`."""

from argparse import Namespace
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd

from cortiscope.cli.sources import Page, inputs
from cortiscope.cli.sources.earlier_results import TABLES
from cortiscope.cli.sources.spike_times import spike_times
from cortiscope.io.outputs import write_tables
from cortiscope.io.paths import same_file, user_path
from cortiscope.io.progress import track
from cortiscope.io.wording import counted
from cortiscope.sources.heads.head import Head, head_for
from cortiscope.sources.heads.sphere import SPHERE
from cortiscope.sources.results.estimates import write_estimate
from cortiscope.sources.results.waves import DISCLAIMER, WaveFindings
from cortiscope.sources.signals.measured import Measured
from features.arrays import Array, evenly
from features.errors import InputError, warn
from features.sources.mesh import Mesh
from features.sources.wave_noise import WINDOW, Window
from features.sources.wave_scan import Scanner, check_mesh
from features.sources.wave_settings import WaveSettings
from features.sources.wave_tables import Waves

_TABLES = TABLES["waves"]
_MOST_BACKGROUND, _AT_ONCE = 600, 50
# A spike's slow wave is no background either.
_BEFORE, _AFTER = 0.05, 0.4
_SURFACE = (
    "Give --forward a model of a cortical surface, from MNE's setup_source_space with "
    'spacing="ico5" or "oct7".'
)


def run(arguments: Namespace) -> Page:
    given = {own.name: getattr(arguments, own.name) for own in fields(WaveSettings)}
    settings = WaveSettings(**{key: own for key, own in given.items() if own is not None})
    out = _checked(arguments)
    measured, head = _opened(arguments)
    mesh, window = _mesh(head), Window.at(measured.sfreq)
    marked = spike_times(arguments, measured)
    first, stop = np.array(measured.span(*measured.window)) / measured.sfreq
    spikes = marked[marked.peak_time.between(first, stop)]
    spectra, kept = _spectra(measured, head, window, spikes.peak_time.to_numpy())
    if not kept.all():
        lost = counted(int((~kept).sum()), "spike")
        warn(f"{measured.name}: {lost} left out, for bad signal, a gap or the file's end.")
    fits = []
    if len(spectra):
        quiet = _between(marked.peak_time.to_numpy(), first, stop)
        background, _ = _spectra(measured, head, window, quiet)
        try:
            scanner = Scanner(head.gain[..., 0], mesh, window, background, settings)
        except InputError as error:
            raise InputError(f"{measured.name}: {error}") from error
        fits = [scanner.fit(own) for own in track(spectra, "Fitting waves", len(spectra))]
    waves = Waves.of(fits, mesh.positions, window.times, settings)
    found = WaveFindings(waves, spikes[kept].reset_index(drop=True), head, mesh, settings)

    for name, table in zip(_TABLES, found.tables(), strict=True):
        write_tables(out / name, [table], "\t", "n/a")
    starts = np.bincount(waves.spikes.start[waves.spikes.wave_like], minlength=waves.sources)
    files = write_estimate(out / "starts", head.space, starts)[:1]
    example, onset = np.zeros((waves.sources, len(window.times))), window.times[0]
    if (spike := found.example) is not None:
        example, onset = waves.activity(spike), onset + found.marks.peak_time[spike]
    files += write_estimate(out / "wave", head.space, example, onset, 1 / measured.sfreq)[:1]
    print(found.finding, DISCLAIMER, sep="\n")
    if len(waves.clusters):
        print(pd.DataFrame(found.ranking()[1:], columns=found.ranking()[0]).to_string(index=False))
    print(f"Tables: {', '.join(str(out / name) for name in _TABLES)}")
    print(f"Estimates: {', '.join(map(str, files))}")

    def page(notes: list[str]) -> str:
        from cortiscope.reports.source_waves import wave_report

        return wave_report(found, measured, notes)

    return page


def _checked(arguments: Namespace) -> Path:
    if (arguments.forward or SPHERE) == SPHERE:
        raise InputError(f"Waves travel along the cortex, which a sphere model lacks. {_SURFACE}")
    if arguments.orientation == "free":
        raise InputError("A wave's currents are normal to the cortex. Leave --orientation out.")
    for flag in ("epoch", "baseline"):
        if getattr(arguments, flag):
            raise InputError(
                f"--{flag} is not for waves, which take {1e3 * WINDOW:g} ms around each spike, and "
                "the background from between them. Leave it out."
            )
    if arguments.spikes:
        given, out = user_path(arguments.spikes), user_path(arguments.out)
        if any(same_file(given, out / name) for name in _TABLES):
            raise InputError(f"{given} would be overwritten. Give --out another folder.")
    return inputs.out_folder(arguments)


def _opened(arguments: Namespace) -> tuple[Measured, Head]:
    """Here `--condition` names the spikes, and cuts no epochs.

    The head's caveat does not apply, as the recording's own background whitens it later.
    """
    try:
        measured = inputs.measured_of(arguments, arguments.data, None)
    except InputError:
        if arguments.condition is None:
            raise
        # One of several evoked responses, which is refused below for the right reason.
        measured = inputs.measured_of(arguments, arguments.data, arguments.condition)
    if measured.kind != "raw":
        raise InputError(
            f"{measured.name} is no continuous recording, and each spike is judged against the "
            "signal between spikes. Give the recording itself, with --spikes or --condition."
        )
    return head_for(measured, arguments.forward, arguments.noise_cov, "fixed")


def _mesh(head: Head) -> Mesh:
    if not len(head.space.triangles):
        raise InputError(f"{head.model} has no surface for a wave to travel along. {_SURFACE}")
    try:
        mesh = Mesh.of(head.space.positions, head.space.triangles)
        check_mesh(mesh)
    except InputError as error:
        raise InputError(f"{head.model}: {error}") from error
    return mesh


def _between(peaks: Array, first: float, stop: float) -> Array:
    """Return the middles of windows, from all over the recording, that keep clear of spikes."""
    middles = np.arange(first + WINDOW, stop - WINDOW, 1.01 * WINDOW)
    reach = [middles - WINDOW / 2 - _AFTER, middles + WINDOW / 2 + _BEFORE]
    middles = middles[np.equal(*np.searchsorted(peaks, reach))]
    return middles[evenly(len(middles), _MOST_BACKGROUND)]


def _spectra(measured: Measured, head: Head, window: Window, times: Array) -> tuple[Array, Array]:
    """Return (windows, virtual channels, freqs), and which times gave a window."""
    spectra, kept = [], []
    for some in np.array_split(times, len(times) // _AT_ONCE + 1):
        trials, whole = measured.around(some, *window.times[[0, -1]])
        spectra.append(head.whiten(window.spectra(trials)))
        kept.append(whole)
    return np.concatenate(spectra), np.concatenate(kept)
