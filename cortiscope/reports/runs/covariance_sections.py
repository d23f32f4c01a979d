"""What a model of covariances learnt: the sources of each band, and whether they are artefacts."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from cortiscope.io.wording import SCORE_NAMES, score
from cortiscope.reports.parts.drawing import CHANCE, FLAGGED, as_picture, figure, shorten
from cortiscope.reports.parts.figure_tables import name_panel
from cortiscope.reports.parts.maps import LAYOUT_CAPTIONS, draw_map
from cortiscope.reports.parts.page import Section
from cortiscope.reports.runs.feature_sections import reliance_figure
from cortiscope.training.explanations import Explanations
from decoders.examples import Examples
from decoders.explain.covariances import CovarianceExplanation, Source
from decoders.explain.flags import relative
from decoders.statistics.scores import headline

_MAX_ROWS = 6
_MAX_COLUMNS = 7
_MAX_LISTED = 12


def covariance_sections(
    covariances: CovarianceExplanation,
    explanations: Explanations,
    may_beat_chance: bool,
    caveat: str,
) -> list[Section]:
    """Nothing is flagged unless the model `may_beat_chance`."""
    examples, layout = explanations.cohort.examples, explanations.layout
    text = (
        "In each band, the sources whose power follows the model's output most strongly. A map is "
        "how the source shows at the channels, and not the model's weights. Only its shape counts: "
        "red and blue are opposite polarities. The number is the correlation of the source's log "
        "power with the output, on the training data. A source matters if that is at least two "
        f"thirds of the highest; the others are pale. {LAYOUT_CAPTIONS[layout.kind]}"
    )
    if len(layout.names) == 1:
        text = "How closely the log power of each band follows the output, on the training data."
        picture = _band_correlations(covariances, examples, caveat)
    else:
        picture = _source_maps(covariances, explanations, may_beat_chance, caveat)
    if not may_beat_chance:
        text += " The score is not clear of chance, so these sources may be noise."
    rows = [
        [
            source_name(source, covariances, layout.names),
            _direction(source, examples),
            score(abs(source.correlation)),
            (" ".join(f"{flag.kind.capitalize()}: {flag.reason}" for flag in source.flags) or "No")
            if may_beat_chance
            else "Not judged",
        ]
        for source in filter(covariances.matters, covariances.sources)
    ]
    key = headline(examples.labels)
    without = dict(zip(map(_label, covariances.bands), covariances.score_without, strict=True))
    return [
        Section(
            "Which channels and frequencies does the model use?", text, [picture], leading=True
        ),
        Section(
            "Brain or artefact?",
            "The sources that matter, each named for its band and its strongest channel.",
            header=["Source", "Its power is", "Correlation", "Flagged"],
            rows=rows[:_MAX_LISTED],
        ),
        Section(
            "Which frequency bands does the model rely on?",
            f"The held-out {SCORE_NAMES[key]} by window when one band's covariances are held at "
            "their training mean, with no retraining.",
            [reliance_figure(without, covariances.score, key, caveat)],
        ),
    ]


def _label(band: tuple[float, float]) -> str:
    return f"{round(band[0], 1):g}-{round(band[1], 1):g} Hz"


def source_name(source: Source, covariances: CovarianceExplanation, channels: Sequence[str]) -> str:
    return f"{channels[source.channel]} {_label(covariances.bands[source.band])}"


def _direction(source: Source, examples: Examples) -> str:
    rises, names = source.correlation >= 0, examples.classes
    if examples.continuous:
        return f"{'Higher' if rises else 'Lower'} with more {names[source.output]}"
    if len(names) == 2:
        return f"Higher in {names[rises]}"
    return f"{'Higher' if rises else 'Lower'} in {names[source.output]}"


@as_picture("Each band's correlation with the model's output")
def _band_correlations(
    covariances: CovarianceExplanation, examples: Examples, caveat: str
) -> Figure:
    """One channel has no maps."""
    fig = figure(2.8, caveat)
    axes = fig.subplots()
    in_order = sorted(covariances.sources, key=lambda source: source.band)
    for output in sorted({source.output for source in in_order})[:_MAX_ROWS]:
        bands, values = np.transpose(
            [(s.band, s.correlation) for s in in_order if s.output == output]
        )
        axes.plot(bands, values, "o-", label=shorten(examples.classes[output]))
    axes.axhline(0, color=CHANCE, linewidth=0.6)
    labels = [_label(band).removesuffix(" Hz") for band in covariances.bands]
    axes.set_xticks(range(len(labels)), labels, size=8)
    axes.set(xlabel="Band (Hz)", ylabel="Correlation")
    fig.legend(loc="outside right center", title="With the output for")
    return fig


@as_picture("For each band, the maps of the sources whose power follows the model's output")
def _source_maps(
    covariances: CovarianceExplanation,
    explanations: Explanations,
    may_beat_chance: bool,
    caveat: str,
) -> Figure:
    """A row is one direction of one output. With too many rows or bands, the weakest are left."""
    examples, sources = explanations.cohort.examples, covariances.sources
    strongest_first = {(source.output, source.correlation < 0): source for source in sources}
    rows = sorted([*strongest_first][:_MAX_ROWS])
    columns = sorted([*dict.fromkeys(source.band for source in sources)][:_MAX_COLUMNS])
    height = 1.45 * len(rows) + 0.6
    fig = figure(height, caveat, laid_out=False)
    width, tall, top = 0.9 / max(len(columns), 4), 1.45 / height, 1 - 0.55 / height
    for place, band in enumerate(columns):
        label = _label(covariances.bands[band])
        fig.text(0.1 + (place + 0.5) * width, top, label, ha="center", va="bottom", weight="bold")
    for place, row in enumerate(rows):
        label = shorten(_direction(strongest_first[row], examples), 36).replace(" ", "\n", 1)
        fig.text(0.04, top - (place + 0.55) * tall, label, rotation=90, ha="center", va="center")
    for source in sources:
        row = source.output, source.correlation < 0
        if row not in rows or source.band not in columns:
            continue
        left, bottom = 0.1 + columns.index(source.band) * width, top - (rows.index(row) + 1) * tall
        foot = (0.2 if explanations.layout.kind == "bars" else 0.02) * tall  # Bars have ticks.
        axes = fig.add_axes((left + 0.15 * width, bottom + foot, 0.8 * width, 0.82 * tall - foot))
        matters = covariances.matters(source)
        pattern = relative(source.pattern, covariances.channel_sd, explanations.sensors)
        limit = float(np.abs(pattern).max()) * (1 if matters else 3)
        draw_map(
            axes,
            pattern,
            explanations.layout,
            named=matters,
            limit=limit,
            quantity="Pattern (relative)",
        )
        hertz, direction = _label(covariances.bands[source.band]), _direction(source, examples)
        name_panel(axes, f"{hertz}: {direction} (r = {score(abs(source.correlation))})")
        kinds = [flag.kind for flag in source.flags if matters and may_beat_chance]
        title = ", ".join([score(abs(source.correlation)), *kinds])
        axes.set_title(title, size=9, loc="center", pad=2, color=FLAGGED if kinds else "0.25")
    return fig
