"""Numbers that stand for a missing value, as -999 does in climate files."""

import re

import numpy as np

from seasonal_jax.data.dates.days import Floats

_NUMBER = r"(?<![\w.-])[-+]?\d+(?:\.\d+)?(?:e[-+]?\d+)?(?![\d/-])"
_WORDS = r"missing|fill[ _]?value|no[ _]?data|undefined|not available|faltante|manquant|fehlwert"


def declared_in(title: str) -> set[float]:
    """On a line that speaks of missing values, the numbers that look like no count or year."""
    lines = re.split(r"\n", title.lower().replace("−", "-"))
    texts = [x for line in lines if re.search(_WORDS, line) for x in re.findall(_NUMBER, line)]
    coded = r"-.*|\+?(9{2,}|8{3,}|7{3,})(\.\d+)?|.*e.*|3276[678]|65535"
    return {float(text) for text in texts if re.fullmatch(coded, text)}


def customary_in(values: Floats) -> set[float]:
    """Runs of nines, and the extremes of number types, that lie far from all other values."""
    distinct = np.unique(values[np.isfinite(values)])

    def is_coded(value: float) -> bool:
        nines = re.fullmatch(r"(-99|9{2}(?=\.?9))9*(\.9+)?", f"{value:.10g}")
        return bool(nines) or abs(value) >= 1e20 or abs(value) in (32767, 32768)

    coded = np.array([is_coded(value) for value in distinct], bool)
    low, high = distinct[~coded].min(initial=0), abs(distinct[~coded]).max(initial=0)
    return {x for x in distinct[coded].tolist() if x < 1.5 * low or x > 5 * high > 0}
