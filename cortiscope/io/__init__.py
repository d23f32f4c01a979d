"""From files to labelled, preprocessed windows."""
