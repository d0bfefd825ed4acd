"""The feedback at any point and time: a transform of the target's potential, or else interpolated snapshots."""
