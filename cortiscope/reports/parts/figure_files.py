"""A page's figures as files of their own: each as SVG, with its numbers as CSV of the same stem.

Format: Files for a paper
-------------------------
A run writes these beside its report. A comparison or a sweep writes `figures/` too.

- `figures/NAME.svg`: A figure of the report, which gives the name beneath it. Text stays editable,
  dense images are pixels, and a repeat gives the same bytes.
- `figures/NAME.csv`: Its numbers, to seven digits, with units in the column names. `Panel` and
  `Series` tell its parts apart, and `Caveat` repeats its badges. A heat map's table has the
  percentiles that it shows.
- `methods.md`: The methods, written from the run's settings and fitted model, with only the
  references that they cite. The report has the same text.

Add to the methods what no file tells: the participants, the recording, the ethical approval, and
why any subject under the report's warnings was left out. A step of your own is named by its
`description` or its class, and the model's settings are then spelt out.

`overwrite=true` replaces the old run's figures. A file in `figures/` that you added or edited
stays, and a new figure of that name gets a number, as in `roc_and_confusion_2.svg`.
"""

import base64
import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import chain, count

from cortiscope.io.outputs import csv_bytes
from cortiscope.io.run_files import FIGURES
from cortiscope.reports.parts.page import Picture, Section

_MAX_STEM_LENGTH = 80


def with_figure_files(
    sections: Sequence[Section], taken: Collection[str] = ()
) -> tuple[list[Section], dict[str, bytes]]:
    """Return the sections with pictures that name their files, and the files by their paths.

    `taken` are the stems of a user's files in `figures/`. A name that is in use gets a number.
    """
    stems, files = {stem.lower() for stem in taken}, dict[str, bytes]()

    def saved(picture: Picture) -> Picture:
        if not (svg := base64.b64decode(picture.uri.partition(",")[2])):
            return picture
        wanted = _stem(picture.name)
        numbered = (f"{wanted}_{number}" for number in count(2))
        stems.add(stem := next(name for name in chain([wanted], numbered) if name not in stems))
        contents = {f"{FIGURES}/{stem}.svg": svg}
        if picture.table and len(table := picture.table()):
            contents[f"{FIGURES}/{stem}.csv"] = csv_bytes(table, float_format="%.7g")
        files.update(contents)
        return replace(picture, table=None, files=list(contents))

    return [replace(part, pictures=list(map(saved, part.pictures))) for part in sections], files


def _stem(name: str) -> str:
    """A name may hold a user's words. What is left of them is safe on any file system."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
    return "_".join(re.findall("[a-z0-9]+", plain))[:_MAX_STEM_LENGTH] or "figure"
