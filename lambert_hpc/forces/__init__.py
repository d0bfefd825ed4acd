"""The forces beyond the point mass and J2: which a scenario has, and their table for the kernels. See
docs/forces.md."""
