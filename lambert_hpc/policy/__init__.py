"""The feedback at any point and time: a transform of the target's potential, or interpolated snapshots.

docs/green.md gives the method of the first, and its symbols.
"""
