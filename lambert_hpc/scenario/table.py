"""TOML files and their tables, with messages that say where a fault is and what was probably meant."""

import re
import tomllib
from collections.abc import Collection
from itertools import accumulate
from pathlib import Path, PureWindowsPath
from typing import Any

from lambert_hpc.errors import InputError
from lambert_hpc.text import DEEPEST, MEGABYTE
from lambert_hpc.validate import shown

Table = dict[str, Any]

TOML_LIMIT_BYTES = MEGABYTE
"""The largest scenario or mesh file, which is several times one with the most components and waypoints allowed."""

_STRING_OR_COMMENT = re.compile(
    r'''"""(?:\\.|[^\\])*?(?:"""|\\?\Z)|\'\'\'.*?(?:\'\'\'|\Z)|"(?:\\.|[^"\\\n])*"?|'[^'\n]*'?|#[^\n]*''', re.S
)


def parse_toml(text: str) -> Table:
    """The top table of a TOML text. Its depth is checked first, since tomllib takes quadratic time over dotted keys."""
    bare = _STRING_OR_COMMENT.sub("", text)
    brackets = max(accumulate(1 if mark in "[{" else -1 for mark in re.findall(r"[][{}]", bare)), default=0)
    dots = max(part.count(".") for part in re.split(r"[\n,=]", bare))
    if max(brackets, dots) > DEEPEST:
        raise InputError(f"nests more than {DEEPEST} levels deep")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        where = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(where[1]) - 1].strip() if where else ""
        hint = ". Write paths with / in place of \\" if "\\" in line else ""
        hint = ". Use straight quotes" if re.search("[\u2018-\u201e]", line) else hint
        raise InputError(f"is not valid TOML: {str(error)[:200]}{f' in {shown(line)}' if line else ''}{hint}") from None


def check_keys(table: Table, known: Collection[str], required: Collection[str] = (), noun: str = "key") -> None:
    """Refuse an unknown key, suggesting the nearest, and then a missing one."""
    for key in table:
        if key not in known:
            raise InputError(f"has an unknown {noun} {shown(key)}: {_suggestion(key, known)}")
    for key in required:
        if key not in table:
            raise InputError(f"needs the {noun} {f'[{key}]' if noun == 'section' else key}")


def check_unquoted(table: Table, text_keys: Collection[str]) -> None:
    """Refuse numbers in quotes, at any depth, except under the keys whose values are text."""

    def check(key: str, value: Any) -> None:
        if isinstance(value, dict):
            check_unquoted(value, text_keys)
        elif isinstance(value, list):
            for entry in value:
                check(key, entry)
        elif isinstance(value, str) and re.search(r"\d", value) and re.fullmatch(r"[-+\d.,_eE\[\]\s]+", value):
            raise InputError(f"{key} has {shown(value)} in quotes, which makes it text: remove the quotes")

    for key in table:
        if key not in text_keys:
            check(key, table[key])


def path_in(folder: Path, value: Any) -> Path:
    """The file that a `file` key names, relative to the folder of the file that holds the key."""
    if not isinstance(value, str) or not value.strip() or not value.isprintable() or len(value) > 4096:
        raise InputError(f"file must be a path in quotes, not {shown(value)}")
    return folder / (PureWindowsPath(value).as_posix() if "\\" in value else value)


def _suggestion(key: str, known: Collection[str]) -> str:
    """The known key that was probably meant, as a question, or else the list of all."""
    from difflib import get_close_matches

    word = key.lower()[:80]
    completions = [name for name in known if name.startswith(f"{word}_")]
    nearest = get_close_matches(word, completions or list(known), n=1, cutoff=0 if completions else 0.6)
    return f"did you mean '{nearest[0]}'?" if nearest else f"the known ones are {', '.join(known)}"
