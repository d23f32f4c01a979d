import pandas as pd

from cortiscope.experiments.saved_study import as_manifest


def test_rows_may_spell_their_columns_as_a_manifest_may(tmp_path):
    rows = [
        {"Path": "/a.edf", "Subject": "P1", "Label": "rest", "Age": 30},
        {"Recording": "/b.edf", "subject": "P2", "Events": "Annotations", "Age": 40},
    ]

    with as_manifest(rows, tmp_path) as manifest:
        table = pd.read_csv(manifest, keep_default_na=False)

    assert table.to_dict("list") == {
        "path": ["/a.edf", "/b.edf"],
        "subject": ["P1", "P2"],
        "label": ["rest", ""],
        "Age": [30, 40],
        "events": ["", "annotations"],
    }
