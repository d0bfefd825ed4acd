"""The fixtures that write a scenario and load it."""

from loading import examples, load, load_file  # noqa: F401
