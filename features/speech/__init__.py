"""Internal speech representations, and the tests of whether a recording holds speech itself."""
