"""Where the shipped scenarios and meshes are."""

from pathlib import Path


def examples_root() -> Path:
    """The folder that holds run/scenarios and meshes: inside the package for a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "_examples" if (package / "_examples").is_dir() else package.parent
