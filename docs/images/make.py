"""Remake the manual's pictures from the tutorials, in a few minutes: `.venv/bin/python docs/images/make.py`.

run/figure makes transfer.png, and the example in docs/sweeps.md makes porkchop.png.
"""

import contextlib
import datetime
import io
import re
import tempfile
from dataclasses import replace
from pathlib import Path

import ccsds_ndm
import h5py
import numpy as np
from PIL import Image, ImageOps

import lambert_hpc as lh
from lambert_hpc.analysis.plots import style
from lambert_hpc.analysis.plots.sweep import draw_porkchop
from lambert_hpc.analysis.sweep.axis import Axis

IMAGES = Path(__file__).resolve().parent


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (IMAGES.parent / page).read_text(), re.DOTALL | re.MULTILINE)


def keep(figure, name):
    """Store a figure trimmed, at a screen's size and with a palette, which is small enough for the repository."""
    figure.savefig(png := io.BytesIO(), dpi=200)
    image = Image.open(png).convert("RGB")
    image = ImageOps.expand(image.crop(ImageOps.invert(image).getbbox()), 20, "white")
    image.thumbnail((1200, 1200), Image.LANCZOS)
    image.quantize(256, Image.Quantize.MAXCOVERAGE).save(IMAGES / f"{name}.png", optimize=True)


def solved(page, number=0):
    Path("scenario.toml").write_text(blocks(page, "toml")[number].replace('"run/', f'"{IMAGES.parents[1]}/run/'))
    lh.solve(lh.load_scenario("scenario.toml"), "out", overwrite=True)
    return "out"


def draw_study(study):
    figure = style.new_figure(style.PAGE_WIDTH_IN, 2.3)
    labels = {"cost_km2_s": "cost (km²/s)", "departure_velocity_mean_km_s": "mean departure velocity (km/s)"}
    for panel, (key, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        result, points = study["results"][key], [np.cbrt(np.prod(grid["grid_points"])) for grid in study["grids"]]
        gaps = [np.linalg.norm(np.subtract(grid[key], result["extrapolated"])) for grid in study["grids"]]
        panel.semilogy(points, gaps, "o-", label="distance from the extrapolated value")
        panel.axhline(result["error_bar"], color=style.ORANGE, linestyle="--", label="the study's error bar")
        panel.set(xlabel="points along an axis", title=label)
    style.legend_below(figure, panel.get_legend_handles_labels()[0])
    return figure


def draw_oem(path):
    data = ccsds_ndm.Oem.from_file(path).segments[0].data
    dates = [datetime.datetime.fromisoformat(epoch) for epoch in data.state_vector_epochs]
    times_s = [(date - dates[0]).total_seconds() for date in dates]
    figure = style.new_figure(style.PAGE_WIDTH_IN, 2.2)
    altitude, spread = figure.subplots(1, 2)
    altitude.plot(times_s, np.linalg.norm(data.state_vector_numpy[:, :3], axis=1) - lh.Gravity().radius_km, ".")
    altitude.set(xlabel="time (s)", ylabel="altitude of the mean (km)")
    sigmas_km = np.sqrt(np.diagonal(data.covariance_matrix_numpy, axis1=1, axis2=2)[:, :3])
    spread.plot(times_s, sigmas_km, ".", label=list("xyz"))
    spread.set(xlabel="time (s)", ylabel="sigma (km)", ylim=(0, None))
    spread.legend(ncols=3)
    return figure


def draw_noise(scenario):
    figure = style.new_figure(style.PAGE_WIDTH_IN, 2.2)
    panels = figure.subplots(1, 3, sharey=True)
    for panel, epsilon in zip(panels, (0, 1e-4, 1e-2), strict=True):
        lh.solve(replace(scenario, epsilon_km2_s=epsilon), "out", overwrite=True)
        lh.fly("out", samples=100, steps=128, times=129)
        with h5py.File("out/flights.h5") as file:
            panel.plot(file["time_s"][()], file["position_km"][:25, :, 2].T, color=style.BLUE, linewidth=0.4)
        spread_km = np.sqrt(2 * epsilon * scenario.flight_time_s)
        panel.set(xlabel="time (s)", title=f"ε = {epsilon:g} km²/s, √(2εT) = {spread_km:.1f} km")
    panels[0].set_ylabel("cross-track position (km)")
    return figure


def draw_binary(binary):
    lh.fly("out-forces/binary", samples=100, steps=128, times=129)
    figure = style.new_figure(4.6, 2.9)
    panel, (x, y) = figure.subplots(), np.meshgrid(np.linspace(-3.4, 3.4, 300), np.linspace(-1.2, 2.6, 200))
    depth = -1e6 * binary(np.stack([x, y, 0 * x], axis=-1), 12500)
    shades = panel.contourf(x, y, depth, np.geomspace(0.01, 0.16, 9), cmap="Greys", norm="log", alpha=0.5, extend="max")
    figure.colorbar(shades, label="−V at half time (m²/s²)", ticks=[0.01, 0.04, 0.16], format="%g", shrink=0.8)
    with h5py.File("out-forces/binary/flights.h5") as file:
        panel.plot(*file["position_km"][:30, :, :2].T, color=style.BLUE, linewidth=0.35)
    panel.set(xlabel="x (km)", ylabel="y (km)", aspect="equal")
    return figure


def draw_window():
    axes = [Axis.parse(text) for text in re.findall(r"--vary ([^\s`]+)", (IMAGES.parent / "forces.md").read_text())]
    rows = lh.sweep(
        IMAGES.parents[1] / "run/scenarios/mars_window.toml", vary={axis.name: axis.values for axis in axes}
    )
    return draw_porkchop(axes, rows)


with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch), style.styled():
    lh.fly(out := solved("tutorial.md"), seed=1)
    for figure, name in zip(lh.plot(out, ["moving_frame", "marginals"]).values(), ("split", "flights"), strict=True):
        keep(figure, name)
    keep(draw_study(lh.refine("scenario.toml")), "study")
    for figure, name in zip(
        lh.plot(solved("tutorial-routes.md"), ["transfer", "burns"]).values(), ("route", "burns"), strict=True
    ):
        keep(figure, name)
    keep(lh.plot(solved("tutorial-routes.md", 1), "relative")["relative"], "relative")
    exec("\n".join(blocks("tutorial-python.md", "python")), tutorial := {})
    keep(draw_oem("out-study/heron.oem"), "export")
    keep(draw_noise(tutorial["chosen"]), "epsilon")
    lh.solve(lh.load_scenario(IMAGES.parents[1] / "run/scenarios/flyby.toml"), "out", overwrite=True)
    keep(lh.plot("out", "flyby")["flyby"], "flyby")
    exec(blocks("forces.md", "python")[0], page := {})
    keep(draw_binary(page["binary"]), "binary")
    keep(draw_window(), "window")
