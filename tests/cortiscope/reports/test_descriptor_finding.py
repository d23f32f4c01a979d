from types import SimpleNamespace

import pandas as pd

from cortiscope.reports.runs.descriptor_finding import _difference


def test_a_share_of_the_time_differs_by_percentage_points():
    row = {"descriptor": "theta occupancy", "unit": "of the time", "state": "", "channel": ""}
    row |= {"label": "mutant", "reference": "wildtype", "mean_mutant": 0.384}
    row |= {"mean_wildtype": 0.255, "difference": 0.129, "p_corrected": 0.01}
    comparison = SimpleNamespace(measures=SimpleNamespace(oscillations=None))

    text = _difference(pd.Series(row), comparison)

    assert "12.9 percentage points higher in mutant than in wildtype" in text
    assert "(mean 38.4 against 25.5 % of the time" in text
