"""Plots of benchmark results."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from lambert_hpc.analysis.plots import style
from lambert_hpc.bench.harness import Row
from lambert_hpc.bench.records import Results


@style.styled()
def draw(results: Results, stem: Path) -> None:
    """A PNG and a PDF for each kind of result that is there, named after `stem`."""
    timed = [row for suite in ("accuracy", "baseline") for row in results.get(suite, []) if row["error"] is not None]
    charts: dict[str, tuple[list[Row], Callable[[Any, list[Row]], None]]] = {
        "accuracy": (timed, _accuracy),
        "kernel": (results.get("kernel", []), _kernel),
        "scaling": (results.get("scaling", []), _scaling),
        "memory": (results.get("memory", []), _memory),
        "green": (results.get("green", []), _green),
        "survey": ([row for row in results.get("survey", []) if "seconds" in row], _survey),
    }
    for name, (rows, chart) in charts.items():
        if rows:
            width_in = style.COLUMN_WIDTH_IN if name in ("kernel", "memory") else style.PAGE_WIDTH_IN
            figure = style.new_figure(width_in, 2.7)
            chart(figure, rows)
            style.save(figure, Path(f"{stem}-{name}"))


def _columns(rows: list[Row], *keys: str) -> list[list[float]]:
    return [[row[key] for row in rows] for key in keys]


def _groups(rows: list[Row], label: Callable[[Row], str]) -> dict[str, list[Row]]:
    return {name: [row for row in rows if label(row) == name] for name in dict.fromkeys(map(label, rows))}


def _ranks(row: Row) -> str:
    return "1 rank" if row["ranks"] == 1 else f"{row['ranks']} ranks"


def _accuracy(figure: Any, rows: list[Row]) -> None:
    axes = figure.subplots()
    groups = _groups(rows, lambda row: f"{row['case']}, {row['method']}")
    for number, (name, group) in enumerate(groups.items()):
        axes.loglog(*_columns(group, "seconds", "error"), marker="osD"[number // 5 % 3], markersize=4, label=name)
    axes.axhline(1, color=style.GREY, linestyle=":", label="tolerance")
    axes.set(xlabel="time [s]", ylabel="error [tolerances]")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def _kernel(figure: Any, rows: list[Row]) -> None:
    axes = figure.subplots()
    for name, group in _groups(rows, _ranks).items():
        points, stencil, triad = np.array(_columns(group, "points", "points_per_s", "triad_per_s"))
        (line,) = axes.plot(points, stencil / 1e6, "o-", label=f"operator, {name}")
        axes.plot(points, triad / 1e6, ":", color=line.get_color(), label=f"triad, {name}")
    axes.set(xlabel="points along an edge", ylabel="rate [10⁶ points/s]", ylim=(0, None))
    axes.legend()


def _memory(figure: Any, rows: list[Row]) -> None:
    axes = figure.subplots()
    points, megabytes = np.array(_columns(rows, "points", "megabytes"))
    axes.plot(points**3 / 1e6, megabytes, "o", label="measured")
    axes.axline((0, megabytes.min()), slope=160, color=style.GREY, linestyle=":", label="160 bytes a point")
    axes.set(xlabel="grid [10⁶ points]", ylabel="peak memory [MB]")
    axes.legend()


def _green(figure: Any, rows: list[Row]) -> None:
    panels = {"seconds": "time [s]", "megabytes": "peak memory [MB]"}
    for axes, (key, label) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for name, group in _groups(rows, _ranks).items():
            points, values = np.array(_columns(sorted(group, key=lambda row: row["points"]), "points", key))
            axes.plot(points**3 / 1e6, values, "o-", label=name)
        axes.set(xlabel="grid [10⁶ points]", ylabel=label, xlim=(0, None), ylim=(0, None))
    axes.legend()


def _survey(figure: Any, rows: list[Row]) -> None:
    axes, families = figure.subplots(), list(dict.fromkeys(row["family"] for row in rows))
    groups = _groups(rows, lambda row: f"{'not right' if row['fault'] else row['engine']}, {_ranks(row)}")
    for number, (name, group) in enumerate(sorted(groups.items())):
        places = [families.index(row["family"]) + 0.5 * ((number + 0.5) / len(groups) - 0.5) for row in group]
        marker = "x" if group[0]["fault"] else "osD"[number // 5 % 3]
        axes.semilogy(places, *_columns(group, "seconds"), marker, markersize=4, label=name)
    axes.set_xticks(range(len(families)), families)
    axes.set(ylabel="time of a solve [s]")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def _scaling(figure: Any, rows: list[Row]) -> None:
    speed, efficiency, split = figure.subplots(1, 3)
    counts = sorted({row["ranks"] for row in rows})
    for name, group in _groups(rows, lambda row: f"{row['kind']}, {row['edge']}³").items():
        ranks, gains, shares = np.array(_columns(group, "ranks", "speed_up", "efficiency"))
        speed.loglog(ranks, gains, "o-", label=name)
        speed.loglog(ranks, ranks / ranks[0], ":", color=style.GREY)
        efficiency.semilogx(ranks, 100 * shares, "o-")
    speed.set(xlabel="ranks", ylabel="speed-up (dotted: ideal)")
    speed.set_yticks(ideal := [count / counts[0] for count in counts], [f"{gain:g}" for gain in ideal])
    efficiency.set(xlabel="ranks", ylabel="efficiency [%]", ylim=(0, max(110, efficiency.get_ylim()[1])))
    for axes in (speed, efficiency):
        axes.minorticks_off()
        axes.set_xticks(counts, map(str, counts))
    speed.legend()

    done = np.zeros(len(rows))
    for number, part in enumerate(key for key in rows[0] if key.endswith("_s")):
        times = np.array(_columns(rows, part)[0])
        split.bar(
            range(len(rows)),
            times,
            bottom=done,
            label=part.removesuffix("_s"),
            color=f"C{number}",
            alpha=1 - 0.5 * (number > 4),
        )
        done += times
    split.set_xticks(range(len(rows)), [f"{row['ranks']}\n{row['points']}³" for row in rows])
    split.set(xlabel="ranks and grid", ylabel="time [s]")
    split.legend(loc="center left", bbox_to_anchor=(1, 0.5))
