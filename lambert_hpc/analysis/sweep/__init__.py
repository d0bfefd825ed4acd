"""Many solves of one scenario, with one or two of its values varied."""
