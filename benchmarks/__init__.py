"""Benchmarks. Each compares things that ran in turn in the same run, and reports ratios."""
