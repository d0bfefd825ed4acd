"""The files of benchmark runs."""

import itertools
import json
import platform
import re
from contextlib import suppress
from pathlib import Path

from lambert_hpc import kernels
from lambert_hpc.bench.harness import Row
from lambert_hpc.driver.summary import versions
from lambert_hpc.errors import InputError
from lambert_hpc.storage.files import to_json, write_text, writing

FORMAT, FORMAT_VERSION = "lambert-hpc benchmark", 1

Results = dict[str, list[Row]]


def write(results: Results, stem: Path) -> None:
    processor = platform.machine()
    with suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    machine = {"processor": processor, "kernels": kernels.instruction_set(), **versions()}
    record = {"format": FORMAT, "format_version": FORMAT_VERSION, "machine": machine, "suites": results}
    write_text(stem.with_suffix(".json"), to_json(record))


def reserve(folder: Path, name: str) -> Path:
    """Take a path without a suffix that replaces no earlier run's files."""
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    stems = (folder / (f"{name}-{number}" if number > 1 else name) for number in itertools.count(1))
    stem = next(stem for stem in stems if not stem.with_suffix(".json").exists())
    write({}, stem)
    return stem


def read_all(paths: list[Path]) -> Results:
    """The rows of the given runs. A folder stands for the runs in it."""
    files = [file for path in paths for file in (sorted(path.glob("bench-*.json")) if path.is_dir() else [path])]
    if not files:
        raise InputError(f"there are no benchmark results in {', '.join(map(str, paths))}")
    results: Results = {}
    for file in dict.fromkeys(files):
        try:
            stored = json.loads(file.read_bytes())
            if stored["format"] != FORMAT:
                raise KeyError
            if stored["format_version"] > FORMAT_VERSION:
                raise InputError(f"{file} comes from a later lambert-hpc: upgrade to read it")
            for suite, rows in stored["suites"].items():
                results.setdefault(suite, []).extend(dict(row) for row in rows)
        except OSError as error:
            raise InputError(f"cannot read {file}: {error.strerror}") from None
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise InputError(f"{file} is not a result of `lambert-hpc bench`, or is damaged") from None
    return results
