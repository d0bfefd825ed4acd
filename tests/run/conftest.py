import pytest


@pytest.fixture
def write_program():
    """A function that makes an executable shell script, to stand in for a real program."""

    def write(path, body):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"#!/usr/bin/env bash\n{body}\n")
        path.chmod(0o755)

    return write
