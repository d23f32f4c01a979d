"""The page of `cortiscope cohort`."""
