"""Figures. Only this package imports matplotlib, and never pyplot, so that no display is needed."""

from lambert_hpc.errors import InputError

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise InputError(f"figures need matplotlib, which cannot be imported ({error}): pip install matplotlib") from None
