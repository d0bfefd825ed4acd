"""The route of a flight: which arcs it follows, and how it is cut into legs that are each one bridge."""
