"""A folder of predictors, by name and version."""
