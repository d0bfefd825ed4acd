"""Stopping a solve and going on with it: checkpoints, and what a run may do with its folder."""
