"""Simulators that only the tests and the benchmarks use. They are not in the wheel."""
