"""What a run says of the oscillations that differ between its classes."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from cortiscope.io.outputs import csv_bytes
from cortiscope.reports.runs.descriptor_sections import Comparison, descriptor_sections
from cortiscope.studies.cohort import Cohort
from cortiscope.training.files import DESCRIPTORS, DIFFERENCES
from cortiscope.training.reviewing import Reviewed
from decoders.decoder import Decoder
from decoders.statistics.contrasts import contrasts
from features.arrays import parts
from features.oscillations.descriptors import Describer, descriptor_names

_REFERENCE = re.compile(r"wt|wild.?type|control|ctrl|sham|healthy|rest|baseline|\+/\+", re.I)
_LEAST_DEFINED, _FEWEST_UNITS = 0.75, 4


def compared(
    decoder: Decoder, cohort: Cohort, channels: Sequence[str], unit: str, seed: int
) -> Reviewed:
    """Return nothing for a model with no descriptors. All this describes; none of it is scored."""
    examples, describer = cohort.examples, decoder.extractor_of(Describer)
    if describer is None or examples.continuous:
        return Reviewed()
    prefixes = [""] if describer.pool else [f"{name} " for name in channels]
    names = [prefix + name for prefix in prefixes for name in descriptor_names(describer.bands)]
    means = _means(describer, cohort, names)
    files = {DESCRIPTORS: csv_bytes(means.reset_index())}
    usable = means.loc[:, (means.notna().mean() >= _LEAST_DEFINED) & (means.std() > 1e-9)]
    if len(means) < _FEWEST_UNITS or usable.shape[1] < 2:
        return Reviewed(files=files)

    usable = usable.fillna(usable.median())
    first = cohort.table.drop_duplicates(["subject", "label"]).index.to_numpy()
    layout, labels, classes = (
        examples.layout.subset(first),
        examples.labels[first],
        examples.classes,
    )
    reference = next((k for k, name in enumerate(classes) if _REFERENCE.fullmatch(name)), 0)
    blocks = layout.exchange(labels)[1]
    tested = contrasts(usable.to_numpy(), labels, blocks, reference, seed)
    shuffled = "of those" if blocks is layout.subject else "that respect the litters or groups"
    differences = pd.DataFrame(
        {
            "descriptor": usable.columns,
            "label": np.array(classes)[tested.against],
            "reference": classes[reference],
            "hedges_g": tested.effect,
            "low": tested.interval[:, 0],
            "high": tested.interval[:, 1],
            "p_value": tested.p,
            "p_corrected": tested.corrected,
        }
    )
    differences = differences.iloc[np.lexsort([-np.abs(tested.effect), tested.corrected])]
    differing = differences[differences["p_corrected"] < 0.05]
    metrics = {
        "descriptors": {"tested": len(differences), "differing": differing.to_dict("records")}
    }
    comparison = Comparison(
        usable,
        labels,
        differences,
        "subject" if unit == "window" else unit,
        shuffled,
        tested.least_p,
    )
    sections = descriptor_sections(comparison, cohort, describer, channels)
    return Reviewed(metrics, sections, files | {DIFFERENCES: csv_bytes(differences)})


def _means(describer: Describer, cohort: Cohort, names: list[str]) -> pd.DataFrame:
    """Average each descriptor where it is defined, for each subject and label."""
    windows, keys = cohort.examples.windows, cohort.table[["subject", "label"]]
    owners = keys.groupby(["subject", "label"], sort=False).ngroup().to_numpy()
    sums, counts = np.zeros((2, owners.max() + 1, len(names)))
    for part in parts(windows):
        found = describer.measured(windows.subset(part)).reshape(-1, len(names))
        np.add.at(sums, owners[part], np.nan_to_num(found))
        np.add.at(counts, owners[part], ~np.isnan(found))
    index = pd.MultiIndex.from_frame(keys.drop_duplicates())
    return pd.DataFrame(sums / np.where(counts > 0, counts, np.nan), index, names)
