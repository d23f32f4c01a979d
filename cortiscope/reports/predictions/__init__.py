"""The pages of a predictor on one recording."""
