"""Gravity, ballistic arcs, and the frame that travels along a leg's arc. See docs/method.md."""
