"""R0 of diffusion.toml on ever finer cells, and its limit by Richardson extrapolation."""

import tempfile
from pathlib import Path

import numpy as np

import seasonal_jax as sj


def with_cells(count: int) -> sj.CompartmentModel:
    text = Path(__file__).with_name("diffusion.toml").read_text(encoding="utf-8")
    text = text.replace(str(list(range(1, 21))), str(list(range(1, count + 1))))
    pairs = "".join(f"{k},{k + 1},1\n{k + 1},{k},1\n" for k in range(1, count))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "diffusion_neighbours.csv").write_text(f"from,to,neighbours\n{pairs}")
        Path(folder, "diffusion.toml").write_text(text, encoding="utf-8")
        return sj.load(Path(folder, "diffusion.toml")).replace({"h": 1 / count})


def extrapolated(values: list) -> np.ndarray:
    """The limit of values on cells that halve each time, whose error is a series in h²."""
    table = np.asarray(values)
    for order in range(1, len(values)):
        table = table[1:] + (table[1:] - table[:-1]) / (4**order - 1)
    return table[0]


if __name__ == "__main__":
    found = []
    print("cells  R0          extrapolated")
    for cells in (10, 20, 40, 80):
        found.append(float(sj.r0(with_cells(cells), rtol=1e-9)))
        print(f"{cells:<5}  {found[-1]:.8f}  {extrapolated(found):.8f}", flush=True)
