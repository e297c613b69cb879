"""Mean exit times of bands on a slope, on the line and on the plane. Run it again to resume."""

import sys
from pathlib import Path

from matplotlib.figure import Figure

import stochklaus as sk

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "bands")
folder.mkdir(exist_ok=True)
model, line = sk.Klausmeier(2.0, sigma=0.2, slope=182.5), sk.Grid(256, L=100.0)
rain = [1.6, 2.0, 2.4, 2.8, 3.2]
rule = {"t_max": 2000, "hold": 20, "scheme": sk.Scheme(0.05, uptake="stabilized"), "rng": 1}


def plane(points):
    """Return the line with this many points across, at the same spacing."""
    return sk.Plane(line, sk.Grid(points, points * line.h / 2))


balloon = sk.busse_balloon(model, [1.4, 1.6, 1.8, *rain[1:], 3.4], grid=line, transverse=True)
figure = Figure(figsize=(11, 4.6), layout="constrained")
for ax, name, grid in zip(figure.subplots(1, 2), ("line", "plane"), (line, plane(64)), strict=True):
    out = folder / f"{name}.nc"
    times = sk.exit_times(
        model, range(5, 16), runs=12, sweep={"a": rain}, grid=grid, out=out, **rule
    )
    sk.plot.exit_time_map(times, ax, balloon=balloon).set_title(f"On the {name}")
    ax.get_legend().remove()
figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4)
figure.savefig(folder / "bands.png", dpi=100)

for points in (16, 32, 64, 128):
    out = folder / f"width-{points}.nc"
    times = sk.exit_times(model, [5, 11, 12], runs=20, grid=plane(points), out=out, **rule)
    print(f"Width {points * line.h:g}")
    print(times[["mean_exit_time", "ci_low", "ci_high", "exits"]].to_dataframe().round())
