"""Types of command-line values."""

import argparse
import math
import re
from collections.abc import Callable
from typing import Any, TypeVar

from lambert_hpc.cli import signals

Number = TypeVar("Number", int, float)


def positive(kind: type[Number]) -> Callable[[str], Number]:
    def parse(text: str) -> Number:
        try:
            value = kind(text)
        except ValueError:
            value = kind(0)
        if not 0 < value < math.inf:
            raise argparse.ArgumentTypeError(f"'{text}' is not a {'whole ' if kind is int else ''}number above zero")
        return value

    return parse


def seconds(text: str) -> float:
    try:
        clock = re.fullmatch(r"(\d+):([0-5]\d):([0-5]\d)", text)
        value = 3600 * float(clock[1]) + 60 * float(clock[2]) + float(clock[3]) if clock else float(text)
    except ValueError:
        value = 0
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"'{text}' is not a time above zero, in seconds or as H:MM:SS")
    return value


def add_limit(parser: argparse.ArgumentParser) -> None:
    """The options with which a long run stops and goes on."""
    parser.add_argument("--resume", action="store_true", help="go on from the folder's checkpoint, if it has one")
    purpose = "after so many seconds, or H:MM:SS, write a checkpoint and exit 75"
    parser.add_argument("--wall-limit", type=seconds, metavar="TIME", help=purpose)


def limit_in(arguments: argparse.Namespace) -> dict[str, Any]:
    """Those options, as the arguments of a function."""
    return {"resume": arguments.resume, "wall_limit_s": arguments.wall_limit, "should_stop": signals.received}
