"""The lambert-hpc command."""
