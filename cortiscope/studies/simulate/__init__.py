"""Simulated cohorts, for trying the product and for tests that know the answer."""
