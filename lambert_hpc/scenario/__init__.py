"""The validated problem, and the readers of users' files."""
