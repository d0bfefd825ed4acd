"""Compute the reference answers again and compare them with the stored ones, or write the answer of a new case.

The exit status is 1 if an answer disagrees with the stored one, and 2 if one could not be computed or written.
"""

import argparse
import sys
import time
from pathlib import Path

from oracles import monge_ampere, partial_waves, separable, van_vleck
from oracles.answers import FOLDER, Answer, case_names, distance, read_answer, write_answer
from oracles.tolerances import tolerances
from oracles.transfer import OracleError, Transfer, read_transfer

METHODS = {"partial_waves": partial_waves, "van_vleck": van_vleck, "monge_ampere": monge_ampere, "separable": separable}

# An error of this share of its tolerance cannot mislead a test. A stored uncertainty alone is too strict a limit, since
# it leaves out whatever two resolutions have in common, and some are zero.
HARMLESS_SHARE = 0.05


def compute(transfer: Transfer, method: str) -> Answer:
    if method not in METHODS:
        raise OracleError(f"the method {method!r} is none of {', '.join(METHODS)}")
    module = METHODS[method]
    coarse, fine = module.solve(transfer, module.COARSE), module.solve(transfer, module.FINE)
    values = {key: value for key, value in fine.items() if key in coarse}
    return Answer(method, values, {key: distance(coarse[key], value) for key, value in values.items()})


def compare(transfer: Transfer, answer: Answer, stored: Answer) -> bool:
    """Print each figure's difference from the stored one, and return whether they all agree."""
    print(f"  {'':37}{'difference':>11}{'/ uncertainty':>15}{'/ tolerance':>13}{'new uncertainty':>17}")
    verdicts = []
    for key, tolerance in tolerances(transfer, stored.values).items():
        if key not in answer.values:
            raise OracleError(f"{answer.method} does not give {key}")
        difference, uncertainty = distance(answer.values[key], stored.values[key]), stored.uncertainties[key]
        verdicts.append(difference <= uncertainty + HARMLESS_SHARE * tolerance)
        ratio = f"{difference / uncertainty:.3g}" if uncertainty else "-"
        print(
            f"  {key:37}{difference:11.2g}{ratio:>15}{difference / tolerance:13.2g}{answer.uncertainties[key]:17.2g}"
            f"  {'agrees' if verdicts[-1] else 'DISAGREES'}"
        )
    return all(verdicts)


def _require_convergence(transfer: Transfer, answer: Answer) -> None:
    for key, tolerance in tolerances(transfer, answer.values).items():
        if not (share := answer.uncertainties[key] / tolerance) <= HARMLESS_SHARE:
            raise OracleError(f"{key} is uncertain by {share:.2g} of its tolerance, which is too much for a reference")


def _run(case: str, method: str | None, folder: Path | None) -> bool:
    """Compute one case, compare it if it has a stored answer, and write it if a folder is given."""
    if not case.endswith(".toml") and case not in case_names():
        raise OracleError(f"there is no such case; give a .toml file or one of {', '.join(case_names())}")
    scenario = Path(case) if case.endswith(".toml") else FOLDER / f"{case}.toml"
    transfer, stored_path = read_transfer(scenario), scenario.with_suffix(".json")
    stored = read_answer(stored_path) if stored_path.exists() else None
    if stored is None and not (method and folder):
        raise OracleError("it has no stored answer, so give --method and --write")
    if folder and (folder / stored_path.name).exists():
        raise OracleError(f"{folder / stored_path.name} exists, and an answer is never overwritten")

    began, processor_began = time.perf_counter(), time.process_time()
    answer = compute(transfer, method or stored.method)
    elapsed, used = time.perf_counter() - began, time.process_time() - processor_began
    print(f"{scenario.stem}: {answer.method}, {elapsed:.1f} s ({used:.1f} s of processor time)")
    agrees = stored is None or compare(transfer, answer, stored)
    if folder:
        _require_convergence(transfer, answer)
        write_answer(answer, folder / stored_path.name)
        print(f"  wrote {folder / stored_path.name}")
    return agrees


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="run/references", description=__doc__)
    parser.add_argument(
        "cases", nargs="*", metavar="CASE", help="a reference case or a .toml file (default: all cases)"
    )
    parser.add_argument("--method", choices=METHODS, help="the method (default: that of the stored answer)")
    parser.add_argument("--write", type=Path, metavar="DIR", help="write each answer to DIR/CASE.json")
    options = parser.parse_args(arguments)
    status = 0
    for case in options.cases or case_names():
        try:
            status = max(status, 0 if _run(case, options.method, options.write) else 1)
        except (OracleError, OSError) as error:
            print(f"references: error: {case}: {error}", file=sys.stderr)
            status = 2
        sys.stdout.flush()
    return status


if __name__ == "__main__":
    sys.exit(main())
