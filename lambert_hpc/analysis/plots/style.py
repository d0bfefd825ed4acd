"""The look that all figures share, and their files."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import matplotlib.style
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.constants import day, hour, minute

from lambert_hpc.storage.files import Draft, writing

PAGE_WIDTH_IN = 7.2
"""The width of the text on a journal's page of two columns."""
COLUMN_WIDTH_IN = 3.5
"""The width of one of those columns."""
BLUE, ORANGE, GREEN, PURPLE, GREY = "#1f5fa8", "#d95f02", "#1b8a6b", "#8a4fa0", "#555555"

BURN = {
    "ls": "",
    "marker": "*",
    "markersize": 9,
    "color": "#ffd23f",
    "markeredgecolor": "black",
    "markeredgewidth": 0.5,
}
"""The mark of a mid-course burn."""

_SETTINGS = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.labelsize": 7.5,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "axes.linewidth": 0.6,
    "axes.labelpad": 2.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": matplotlib.cycler(color=[BLUE, ORANGE, GREEN, PURPLE, GREY]),
    **{
        f"{axis}tick.major.{key}": value
        for axis in "xy"
        for key, value in {"width": 0.6, "size": 2.5, "pad": 2}.items()
    },
    "lines.linewidth": 1.2,
    "lines.markersize": 3,
    "grid.color": "#e4e4e4",
    "grid.linewidth": 0.5,
    "figure.constrained_layout.hspace": 0.05,
    "figure.constrained_layout.wspace": 0.04,
    "savefig.dpi": 300,
    "pdf.fonttype": 42,  # Publishers refuse the default, Type 3.
}


@contextmanager
def styled() -> Iterator[None]:
    """The package's style, as a `with` block or a decorator. A user's settings are set aside meanwhile."""
    with matplotlib.style.context(["default", _SETTINGS]):
        yield


class _Displayable(Figure):
    """A figure that a notebook shows even if pyplot has never been loaded."""

    @styled()
    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png", dpi=130)
        return image.getvalue()


def new_figure(width_in: float, height_in: float, layout: str | None = "constrained") -> Figure:
    """An empty figure, which by default makes room for its labels."""
    return _Displayable(figsize=(width_in, height_in), layout=layout)


@styled()
def save(figure: Figure, path_without_suffix: Path) -> None:
    """Write a PNG and a PDF, each whole or not at all."""
    if engine := figure.get_layout_engine():  # Once for both files, as it takes longer than the drawing.
        engine.execute(figure)
        figure.set_layout_engine(None)
    for kind, metadata in ("png", {}), ("pdf", {"CreationDate": None}):
        path = Path(f"{path_without_suffix}.{kind}")
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
        with Draft(path) as draft:
            with draft.open() as file:
                figure.savefig(file, format=kind, metadata=metadata)
            draft.publish()


def legend_below(figure: Figure, keys: list[Artist]) -> None:
    """One row of labelled artists under all panels."""
    figure.get_layout_engine().set(rect=(0, 0.25 / figure.get_figheight(), 1, 1 - 0.25 / figure.get_figheight()))
    figure.legend(handles=keys, loc="lower center", ncols=len(keys), borderaxespad=0.2)


def time_colour(share: float) -> tuple[float, ...]:
    """The colour of a cloud at this share of the flight time."""
    return tuple(colormaps["plasma"](0.05 + 0.75 * share))


def time_unit(duration_s: float) -> tuple[str, float]:
    """The name and the seconds of the largest unit of which a time holds at least ten."""
    units = ("days", day), ("h", hour), ("min", minute)
    return next((unit for unit in units if duration_s >= 10 * unit[1]), ("s", 1.0))


def time_label(time_s: float, duration_s: float) -> str:
    name, unit_s = time_unit(duration_s)
    return f"t = {float(f'{time_s / unit_s:.3g}'):g} {name}"


def time_axis(panel: Axes, duration_s: float) -> None:
    """Label a horizontal axis whose data are seconds, with ticks only within the flight."""
    name, unit_s = time_unit(duration_s)
    ticks = MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]).tick_values(0, duration_s / unit_s)
    within = [tick for tick in ticks if tick * unit_s <= duration_s]
    panel.set_xticks([tick * unit_s for tick in within], [f"{tick:g}" for tick in within])
    panel.set_xlabel(f"time ({name})")


@dataclass(frozen=True)
class Unit:
    """A unit of length, or of length per second."""

    name: str
    km: float

    @classmethod
    def fitting(cls, size_km: float) -> "Unit":
        """The unit in which an axis that reaches this far has short numbers."""
        larger = (cls("10⁶ km", 1e6), cls("10³ km", 1e3), cls("km", 1.0), cls("m", 1e-3))
        return next((unit for unit in larger if size_km >= unit.km), cls("mm", 1e-6))

    @classmethod
    def of_speed(cls, size_km_s: float) -> "Unit":
        """The unit for a speed, which is never larger than a km/s."""
        unit = cls.fitting(min(size_km_s, 1))
        return cls(f"{unit.name}/s", unit.km)
