"""Types of command-line values."""

import argparse
import math
import re
from collections.abc import Callable
from typing import TypeVar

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
