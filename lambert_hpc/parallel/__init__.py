"""Distributed grids, reductions and start-up checks."""
