"""Mean exit times of bands on a slope, on the line and on the plane. Run it again to resume."""

import sys
from pathlib import Path

from matplotlib.figure import Figure

import stochklaus as sk

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "bands")
folder.mkdir(exist_ok=True)
model, line = sk.Klausmeier(2.0, sigma=0.2, slope=182.5), sk.Grid(256, L=100.0)
rain = [1.6, 2.0, 2.4, 2.8, 3.2]


def exits(name, grid, k, **options):
    """Return the exit times of k bands, kept in the folder under this name."""
    # At the plane's step, v goes negative in about a tenth of the line's runs.
    scheme = sk.Scheme(0.0125 if grid is line else 0.05, uptake="stabilized")
    out = folder / f"{name}.nc"
    return sk.exit_times(
        model, k, grid=grid, scheme=scheme, t_max=2000, hold=20, rng=1, out=out, **options
    )


def plane(points):
    """Return the line with this many points across, at the same spacing."""
    return sk.Plane(line, sk.Grid(points, points * line.h / 2))


balloon = sk.busse_balloon(model, [1.4, 1.6, 1.8, *rain[1:], 3.4], grid=line, transverse=True)
figure = Figure(figsize=(11, 4.6), layout="constrained")
for ax, name, grid in zip(figure.subplots(1, 2), ("line", "plane"), (line, plane(64)), strict=True):
    times = exits(name, grid, range(5, 16), runs=12, sweep={"a": rain})
    sk.plot.exit_time_map(times, ax, balloon=balloon).set_title(f"On the {name}")
    ax.get_legend().remove()
figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4)
figure.savefig(folder / "bands.png", dpi=100)

for points in (16, 32, 64, 128):
    times = exits(f"width-{points}", plane(points), [5, 11, 12], runs=20)
    print(f"Width {points * line.h:g}")
    print(times[["mean_exit_time", "ci_low", "ci_high", "exits"]].to_dataframe().round())
