"""Benchmarks. Each suite measures one thing on the ranks at hand, and returns rows of figures."""
