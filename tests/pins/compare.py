import pandas as pd

from tests.pins.cases import EXPECTED


def assert_pinned(name, table, tolerance):
    """Numbers may differ by `tolerance`, times their column's largest if that is above 1."""
    expected = pd.read_csv(EXPECTED / f"{name}.csv")
    assert len(table) == len(expected) > 0
    for column in expected:
        found, due = table[column], expected[column]
        if due.dtype.kind == "f":
            reach = 1e-3 if column == "onset" else tolerance * max(1, due.abs().max())
            pd.testing.assert_series_equal(found, due, rtol=0, atol=reach, check_dtype=False)
        elif column == "prediction":  # It may tip either way where two classes are nearly level.
            clear = expected.filter(regex="^p_").apply(_lead, axis=1) > 2 * tolerance
            assert found[clear].tolist() == due[clear].tolist()
        else:
            pd.testing.assert_series_equal(found, due, check_dtype=False)


def _lead(probabilities):
    first, second = probabilities.nlargest(2)
    return first - second
