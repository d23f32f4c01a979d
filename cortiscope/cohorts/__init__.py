"""`cortiscope cohort`: from a predictor and manifests to tables and findings."""
