"""Micrographs and picks with known centres, for the demo, the tests and the benchmarks."""
