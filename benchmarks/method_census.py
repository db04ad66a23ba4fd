"""How often each method is `ok` on random renewal models, and whether it is ever wrong when it is.

    python benchmarks/method_census.py [DRAWS_OF_EACH_SHAPE [SHAPE ...]]

Even draws ask for R0 and odd ones for the growth rate. The slow methods see a share of the draws.
"""

import collections
import sys
from pathlib import Path

from tqdm import tqdm

import seasonal_jax as sj
from seasonal_jax.threshold.core.method import Quantity
from seasonal_jax.threshold.r0 import attempt

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from kernel_census import SHAPES, draw, exact, miss

RTOL = 1e-8
# Each method, and one in how many draws it sees. An odd number gives it both questions.
METHODS = {
    "default": (None, 1),
    "continued-fraction": (sj.ContinuedFraction(), 1),
    "floquet": (sj.Floquet(), 9),
    "fourier": (sj.Fourier(), 9),
    "series": (sj.Series(), 9),
    "discretisation:256": (sj.Discretisation(256), 9),
}


def misses(shape: str, seed: int) -> dict[str, float | None]:
    """Each method's relative error, or None where it is not `ok`."""
    case, growth = draw(shape, seed), seed % 2 == 1
    question = Quantity.GROWTH if growth else Quantity.R0
    found = {
        name: attempt(case.model(), question, method, RTOL)
        for name, (method, every) in METHODS.items()
        if seed % every == 0
    }
    claims = {name: answer for name, answer in found.items() if answer.ok}
    true = exact(case, growth, float(next(iter(claims.values())))) if claims else None
    return {name: miss(claims[name], true, growth) if name in claims else None for name in found}


def main(count: int, shapes: list[str]) -> int:
    errors, faults = collections.defaultdict(list), 0
    for shape, seed in tqdm([(x, seed) for x in shapes for seed in range(count)], disable=None):
        for name, error in misses(shape, seed).items():
            errors[name].append(error)
            if name == "default" if error is None else error > RTOL:
                faults += 1
                tqdm.write(f"{name}: {error or 'not ok'} on draw {seed}: {draw(shape, seed)}")
    print("method              draws     ok  wrong  worst error when ok")
    for name, found in errors.items():
        ok = [error for error in found if error is not None]
        wrong = sum(error > RTOL for error in ok)
        print(f"{name:18} {len(found):6} {len(ok):6} {wrong:6}  {max(ok, default=0):.1e}")
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 500, sys.argv[2:] or list(SHAPES)))
