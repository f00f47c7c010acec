"""The work that the benchmarks run, with its right answers."""
