"""The recursion, its acceleration, and the choice of engine and grid."""
