import pandas as pd

from tests.pins.cases import EXPECTED


def assert_pinned(name, table, tolerance):
    """Numbers may differ by `tolerance`, times their column's largest if that is above 1."""
    expected = pd.read_csv(EXPECTED / f"{name}.csv")
    assert len(table) == len(expected) > 0
    for column in expected:
        actual, pinned = table[column], expected[column]
        if pinned.dtype.kind == "f":
            reach = 1e-3 if column == "onset" else tolerance * max(1, pinned.abs().max())
            pd.testing.assert_series_equal(actual, pinned, rtol=0, atol=reach, check_dtype=False)
        elif column == "prediction":  # It may tip either way where two classes are nearly level.
            clear = expected.filter(regex="^p_").apply(_lead, axis=1) > 2 * tolerance
            assert actual[clear].tolist() == pinned[clear].tolist()
        else:
            pd.testing.assert_series_equal(actual, pinned, check_dtype=False)


def _lead(probabilities):
    first, second = probabilities.nlargest(2)
    return first - second
