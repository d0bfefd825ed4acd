"""The validated problem, its record in stored files, and the loading of a scenario file."""
