"""Finding the headings and the body of a table among titles, comments and footnotes."""

import re
from collections import Counter

from seasonal_jax.data.cells.numbers import is_missing
from seasonal_jax.data.cells.options import ReadOptions, counted, listed
from seasonal_jax.data.cells.vocabulary import names_only_time
from seasonal_jax.data.tables.table import (
    Grid,
    TextRow,
    TextTable,
    check_size,
    filled_down,
    is_value,
)
from seasonal_jax.data.tables.wide_format import axis_unit
from seasonal_jax.errors import InputError

_SAMPLE_ROWS = 200


def find_table(grid: Grid, options: ReadOptions) -> TextTable:
    rows = [row for row in grid.rows if any(row.cells)]
    if not rows:
        raise InputError("there is no table here; it needs a column of dates and one of counts")
    check_size(len(rows) * max(len(row.cells) for row in rows))
    rows = _transpose_if_sideways(rows, options)
    top = _dates_across_row(rows)
    if top is None:
        top = _heading_row(rows)
    if top is None:
        options.note("the table has no headings; its columns are called 'column 1' and so on")
        above, headings, body = [], [""] * max(len(row.cells) for row in rows), rows
    else:
        above, headings, body = rows[:top], rows[top].cells, rows[top + 1 :]
    body = _without_comments(body, options)
    if not body:
        raise InputError("there are no rows below the headings; add the counts")
    if above:
        options.note(f"{counted(len(above), 'line')} above the headings skipped")
    headings = _pad_headings(headings, body, grid.separator)
    names = _unique_names(headings, above[-1].cells if above else [])
    columns = {
        name: [row.cells[index] if index < len(row.cells) else "" for row in body]
        for index, name in enumerate(names)
    }
    title = "\n".join(" ".join(row.cells) for row in above)
    lines = [row.line for row in body]
    return TextTable(columns, lines, title, grid.separator, from_1904=grid.from_1904)


def _filled(row: TextRow) -> int:
    return sum(map(bool, row.cells))


def _is_comment(row: TextRow) -> bool:
    return row.cells[0].startswith(("#", "//")) and not re.match(r"#[A-Z/0]+[!?]?$", row.cells[0])


def _transpose_if_sideways(rows: list[TextRow], options: ReadOptions) -> list[TextRow]:
    """Transpose a table whose first column reads `year`, `week`, `cases`."""
    widest = max(map(_filled, rows[:_SAMPLE_ROWS]))
    wide = [row for row in rows if _filled(row) > max(widest / 4, 2)]
    headings = [row.cells[0] for row in wide]
    if len(wide) < 2 or not names_only_time(headings[0]) or any(map(is_value, headings)):
        return rows
    if not all(map(is_value, filter(None, wide[0].cells[1:]))):
        return rows
    if any(names_only_time(cell) for row in wide for cell in row.cells[1:3]):
        return rows
    options.note("the dates run across; line numbers in these notes count columns")
    width = max(len(row.cells) for row in wide)
    first = rows.index(wide[0])
    series = [row.cells + [""] * width for row in rows[first:] if _filled(row) > 1]
    turned = [TextRow(index + 1, [cells[index] for cells in series]) for index in range(width)]
    return rows[:first] + [row for row in turned if any(row.cells)]


def _dates_across_row(rows: list[TextRow]) -> int | None:
    """The first full row, if it is a run of dates, weeks, months or years."""
    sample = rows[:_SAMPLE_ROWS]
    widest = max(map(_filled, sample))
    for index, row in enumerate(sample[:-1]):
        if _is_comment(row) or _filled(row) < 0.6 * widest:
            continue
        if axis_unit(row.cells, sample[index + 1].cells):
            return index
        if not all(re.fullmatch(r"(\d{4})?", cell) for cell in row.cells[1:]):
            break
    return None


def _heading_row(rows: list[TextRow]) -> int | None:
    """The row that best covers, with text, the columns in which numbers and dates follow."""
    sample = rows[:_SAMPLE_ROWS]
    values = [{i for i, cell in enumerate(row.cells) if is_value(cell)} for row in sample]
    tally = Counter(index for found in values for index in found)
    if not tally:
        return max(range(len(sample)), key=lambda i: (not _is_comment(rows[i]), _filled(rows[i])))
    valued = {index for index, count in tally.items() if 2 * count >= max(tally.values())}
    best, best_rank, data_rows = None, None, 0
    for index, row in enumerate(sample):
        cells = [row.cells[i] for i in valued if i < len(row.cells) and row.cells[i]]
        labels = [cell for cell in cells if not is_value(cell) and not is_missing(cell)]
        if not labels:
            data_rows += 2 * len(values[index] & valued) > len(valued)
            if data_rows >= (1 if best_rank and best_rank[0] else 3):
                break
            continue
        if data_rows and len(labels) < len(cells):
            continue  # a row of data with a flaw
        covers = len(cells) + (0 in valued and not row.cells[0]) >= len(valued)
        timed = any(names_only_time(cell) for cell in row.cells)
        all_text = len(labels) == len(cells)
        rank = (covers and all_text, covers, timed, len(labels), not _is_comment(row))
        if best_rank is None or rank >= best_rank:
            best, best_rank, data_rows = index, rank, 0
    if best is not None and _filled(rows[best]) == 1 < len(valued):
        return None  # only a title
    return best


def _without_comments(body: list[TextRow], options: ReadOptions) -> list[TextRow]:
    comments = [row.line for row in body if _is_comment(row)]
    if not comments or len(comments) == len(body):
        return body
    options.note(f"comments skipped, on lines {listed(comments)}")
    return [row for row in body if not _is_comment(row)]


def _pad_headings(headings: list[str], body: list[TextRow], separator: str) -> list[str]:
    """Headings for every column. In text, a row with extra cells has been split wrongly."""
    width = len(headings)
    if not separator:
        return headings + [""] * (max(len(row.cells) for row in body) - width)
    if separator == " " and headings[0] == "#":
        headings, width = headings[1:], width - 1
    numbered = [row.cells[0] for row in body] == [str(line + 1) for line in range(len(body))]
    if numbered and all(len(row.cells) == width + 1 for row in body) and body[0].cells[-1]:
        return ["", *headings]  # R leaves the row names without a heading
    for row in body:
        if any(row.cells[width:]) and sum(map(is_value, row.cells)) >= 2:
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells under {width} headings; "
                f"put quotes round any cell that holds {separator!r}, or add the heading"
            )
        if separator == " " and 1 < len(row.cells) < width > 2 and all(map(is_value, row.cells)):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells under {width} headings, and spaces "
                "do not show which is empty; write NA there, or save the table as CSV"
            )
    return headings


def _unique_names(headings: list[str], above: list[str]) -> list[str]:
    """Distinct names. A row of group headings above tells repeated ones apart."""
    names = [re.sub(r"^# ?(?=\w+$)", "", heading) for heading in headings]
    above = (above + [""] * len(names))[: len(names)] if any(above[1:]) else [""] * len(names)
    groups, repeats = filled_down(above), Counter(names)
    for index, name in enumerate(names):
        is_year = re.fullmatch(r"\d{4}", groups[index])
        if not name:
            names[index] = above[index] or f"column {index + 1}"
        elif is_year and is_value(name):
            names[index] = f"{groups[index]} {name}"
        elif repeats[name] > 1:
            names[index] = f"{groups[index]} {name}".strip()
    repeats = Counter(names)
    return [
        f"{name} (column {index + 1})" if repeats[name] > 1 else name
        for index, name in enumerate(names)
    ]
