"""The network and the file system that forecasts assume. They are typical of a cluster, and not measured."""

import math

MESSAGE_S = 2e-6
"""The time to send one message, before its bytes."""

BYTES_PER_S = 1e9
"""The bandwidth of each rank, while all the ranks of its node are sending."""

DISK_BYTES_PER_S = 1e10
"""The bandwidth of a parallel file system, for the whole job."""


def sending_s(messages: float, size_bytes: float) -> float:
    return MESSAGE_S * messages + size_bytes / BYTES_PER_S


def reduction_s(ranks: int) -> float:
    """A small reduction goes up a binary tree and down again."""
    return 2 * MESSAGE_S * math.log2(ranks)
