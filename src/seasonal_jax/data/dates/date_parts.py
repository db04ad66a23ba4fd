"""Columns of years, months, weeks and days that their values show, whatever their headings."""

import itertools
import re
from typing import NamedTuple

import numpy as np

from seasonal_jax.data.cells.numbers import whole_number
from seasonal_jax.data.cells.options import ReadOptions, quoted
from seasonal_jax.data.cells.vocabulary import CASE_WORDS, INDEX_WORDS, fold, mentions, time_unit
from seasonal_jax.data.dates.days import Floats
from seasonal_jax.data.dates.disambiguate import title_years
from seasonal_jax.data.tables.table import TextTable, filled_down

_ROWS, _COLUMNS = 2000, 12
_HINTS = {"week": r"week|wk|woy|seman|woche", "month": r"month|^m[mno]?$|^mt?h$", "day": r"day|doy"}
_LAST = {"month": (12,), "week": (52, 53), "day": (365, 366)}


class DateParts(NamedTuple):
    """The heading of each."""

    year: str | None
    month: str | None
    day: str | None
    week: str | None
    fortnight: str | None
    remark: str = ""
    doubt: str = ""


def completed_by_values(table: TextTable, named: DateParts, options: ReadOptions) -> DateParts:
    """Only where the named parts cannot date the rows, and no option says why."""
    free = [
        name
        for name in list(table.columns)[:_COLUMNS]
        if name not in (*named, options.column) and not mentions(name, CASE_WORDS | INDEX_WORDS)
    ]
    numbers = {name: _numbers(table, name) for name in [*free, *filter(None, named[:5])]}
    parts, has_part = named, any(named[1:5])
    if not named.year and options.year is None and not title_years(table):
        years = [x for x in free if _is_year(numbers[x]) and time_unit(x) is None]
        parts = parts._replace(year=years[0] if len(years) == 1 else None)
    if not parts.year or (named.day and not has_part):
        return named
    free = [x for x in free if x != parts.year and np.isfinite(numbers[x]).mean() > 0.8]
    year = numbers[parts.year]
    if not (named.week or named.fortnight or named.day or options.tally or options.duplicates):
        coarse = year * 12 + (numbers[named.month] if named.month else 0)
        if (np.diff(coarse) == 0).mean() > 0.5 if len(year) > 2 else False:
            parts = _with_finer(parts, {x: numbers[x] for x in free}, year, numbers)
    elif named.day and not named.month and not named.week and np.nanmax(numbers[named.day]) <= 31:
        months = [x for x in free if _are_dates(year, numbers[x], numbers[named.day])]
        parts = parts._replace(month=next((x for x in months if np.ptp(numbers[x])), None))
    if not any(parts[1:5]) or (not named.year and not (named.week or parts.month or parts.week)):
        return named
    found = [
        (x, unit) for unit, x, old in zip(parts._fields, parts, named, strict=True) if x != old
    ]
    said = ", ".join(f"{quoted([str(x)])} as the {unit}" for x, unit in found if unit != "doubt")
    return parts._replace(remark=said and f"the values show {said}")


def _numbers(table: TextTable, name: str) -> Floats:
    cells = filled_down(table.columns[name][:_ROWS])
    return np.array([np.nan if (x := whole_number(cell)) is None else x for cell in cells], float)


def _is_year(values: Floats) -> bool:
    recent = (values >= 1850) & (values <= 2100)
    return len(values) > 2 and recent.mean() > 0.8 and (np.diff(values) == 0).mean() > 0.7


def _ascends(key: Floats) -> bool:
    """Or descends, nearly throughout: a table may hold several series in turn."""
    steps = np.diff(key[np.isfinite(key)])
    steps = steps[steps != 0]
    return len(steps) >= 2 and max((steps > 0).mean(), (steps < 0).mean()) >= 0.9


def _are_dates(year: Floats, month: Floats, day: Floats) -> bool:
    known = np.isfinite(year + month + day)
    year, month, day = year[known], month[known], day[known]
    valid = ((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all()
    return bool(valid) and day.max(initial=0) > 12 and _ascends((year * 12 + month) * 31 + day)


def _with_finer(
    parts: DateParts, free: dict[str, Floats], year: Floats, numbers: dict[str, Floats]
) -> DateParts:
    names = list(free)
    pairs = [(parts.month, x) for x in names] if parts.month else []
    pairs = pairs or [x for a, b in itertools.pairwise(names) for x in ((a, b), (b, a))]
    for month, day in pairs:
        if _are_dates(year, numbers[month], numbers[day]):
            return parts._replace(month=month, day=day)
    for name, values in () if parts.month else free.items():
        steps = np.diff(values)
        if (abs(steps[steps != 0]) == 1).mean() < 0.8 if steps.any() else True:
            continue
        if np.nanmin(values) < 1 or not _ascends(year * 400 + values):
            continue
        largest, wraps = np.nanmax(values), (abs(steps) > 10).any()
        fitting = [unit for unit, last in _LAST.items() if largest <= max(last)]
        shown = [unit for unit in fitting if wraps and largest in _LAST[unit]]
        shown += [unit for unit in fitting if re.search(_HINTS[unit], fold(name))]
        if shown:
            return parts._replace(**{shown[0]: name})
        if fitting[:1] == ["week"] and not wraps:
            doubt = f"{quoted([name])} is read as weeks; if it counts days, head it 'day'"
            return parts._replace(week=name, doubt=doubt)
    return parts
