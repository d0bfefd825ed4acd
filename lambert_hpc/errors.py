"""The ways a run ends without an answer, each with its exit status, and the warning that comes with an answer."""


class LambertError(Exception):
    """A failure with a message for the user. Under MPI, every rank raises it together."""

    exit_status = 1


class InputError(LambertError, ValueError):
    """Bad input or set-up. The message names the cause and what to change."""

    exit_status = 2


class UntrustedResult(LambertError):
    """The solver did not converge, or its grid does not resolve the problem."""

    exit_status = 3


class Interrupted(LambertError):
    """The run stopped on request and left a checkpoint."""

    exit_status = 75


class ResultWarning(UserWarning):
    """A result stands, but may not be what was meant. The summary has the same sentence under `warnings`."""
