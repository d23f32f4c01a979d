"""The parts of a training report that show the cortex: branches, and source time courses."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from cortiscope.io.wording import counted, listed
from cortiscope.reports.parts.cortex import cortex_figure
from cortiscope.reports.parts.drawing import as_picture
from cortiscope.reports.parts.page import Section
from cortiscope.sources.decoding import place_name
from cortiscope.sources.dipoles import DipoleFits
from cortiscope.sources.space import SPHERE, SourceSpace
from decoders.explain.branches import BranchExplanation

_MAX_DRAWN = 6
_GOOD_FIT = 0.8
_NAMES = (
    "A place is named by its mm from the point between the ears: left or right, anterior or "
    "posterior, and superior or inferior."
)


def dipole_section(dipoles: DipoleFits, branches: BranchExplanation, caveat: str) -> Section:
    lead = dipoles.lead
    model = Path(lead.model).name
    if lead.model == SPHERE:
        model = "a spherical head, which can be off by 2 cm or more"
    text = (
        f"Each branch's spatial pattern is fitted by one dipole at each source of {model}. The "
        "goodness of fit is the share of the pattern that the best one explains. Activity spread "
        f"at random over the whole brain reaches {dipoles.chance:.0%} one time in twenty with "
        "these inputs, so only a better fit speaks for one compact source. A poor fit means "
        "several sources, a wide one or an artefact, and its place should not be read. A wide "
        "patch, or one in each hemisphere, can pass for one deep dipole, and the eyes for one "
        f"at the front edge. {_NAMES}"
    )
    rows = [
        [
            str(index + 1),
            place_name(1e-3 * dipoles.positions[index]),
            f"{dipoles.goodness[index]:.0%}",
            _verdict(dipoles.goodness[index], dipoles.chance),
            listed(branches.flag_kinds(index)) or "None",
        ]
        for index in range(len(branches.order))
    ]
    shown = np.flatnonzero(branches.matters)[:_MAX_DRAWN].tolist()
    header = ["Branch", "Place", "Goodness of fit", "One source?", "Flags"]
    picture = _dipoles(dipoles, shown, caveat)
    return Section("Where on the cortex is each branch?", text, [picture], header, rows)


def courses_section(space: SourceSpace, courses: list[str], caveat: str) -> Section:
    places = list(dict.fromkeys(name.rpartition(" ")[0] for name in courses))
    index = {place_name(position): source for source, position in enumerate(space.positions)}
    text = (
        f"The model reads {counted(len(courses), 'source time course')} in place of the channels. "
        f"{_NAMES} The letters a to c are its orientations, and the sensors see a best. "
        "The filters come from the head model alone. Each also passes its surroundings for some "
        f"centimetres, and artefacts. In the figure's order: {listed(places, len(places))}."
    )
    picture = _places(space, [index[place] for place in places], caveat)
    return Section("Which places does the model read?", text, [picture])


@as_picture("The places whose time courses the model reads", "source_places")
def _places(space: SourceSpace, sources: list[int], caveat: str) -> Figure:
    figure, (row,) = cortex_figure(space, [""], caveat)
    row.marks(sources)
    return figure


def _verdict(goodness: float, chance: float) -> str:
    if goodness < _GOOD_FIT:
        return "no"
    return "likely" if goodness > chance else "unclear"


@as_picture("For each branch that matters, how well a dipole at each source fits its pattern")
def _dipoles(dipoles: DipoleFits, shown: list[int], caveat: str) -> Figure:
    titles = [
        f"Branch {index + 1}: a dipole at {place_name(1e-3 * dipoles.positions[index])} explains "
        f"{dipoles.goodness[index]:.0%} of its pattern (chance: {dipoles.chance:.0%})"
        for index in shown
    ]
    figure, rows = cortex_figure(dipoles.lead.space, titles, caveat)
    for index, row in zip(shown, rows, strict=True):
        fits, moment = 100 * dipoles.fits[index], dipoles.moments[index]
        row.values(fits, "Goodness of fit (%)", (np.quantile(fits, 0.6), fits.max()))
        row.marks([dipoles.sources[index]], [""])
        row.arrows([dipoles.sources[index]], moment / (np.linalg.norm(moment) or 1))
    return figure
