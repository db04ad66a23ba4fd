"""TOML from users, read within limits, and TOML written back."""

import json
import os
import re
import tomllib
import unicodedata
from collections.abc import Mapping
from typing import Any

from seasonal_jax.errors import InputError
from seasonal_jax.files import first_bytes, wide_encoding
from seasonal_jax.model.io.expressions import MAX_NESTING

MAX_BYTES = 256 * 1024

# Each alternative matches even if it is never closed, so the scan takes linear time.
_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]|\\.|"(?!""))*+"{0,5}|' r"'''(?:[^']|'(?!''))*+'{0,5}|"
    r'"(?:[^"\\\n]|\\.)*+"?|' r"'[^'\n]*+'?|#[^\n]*+",
    re.DOTALL,
)  # fmt: skip

# By a pattern in the parser's message or the line at fault. The first match is given.
_ADVICE = {
    "overwrite|twice": "give each key once, and add up two flows along one arrow",
    "```": "remove the lines of the code fence",
    "[“”‘’]": 'use straight quotes, as in "S -> I"',
    r"= *-?\d+,\d": "write numbers with a decimal point and no commas, as in 0.25 and 785000",
    r"= *-?\.\d": "put a digit before the decimal point, as in 0.25",
    r"= *[\d.]+ *[*/]": 'put quotes round arithmetic, as in mu = "1/30"',
    "": 'put quotes round arrows, expressions and Greek names, as in "S -> I" = "beta * S * I"',
}


def read_text(path: str | os.PathLike[str]) -> str:
    raw = first_bytes(path, MAX_BYTES + 1, "give the path of a model file")
    if len(raw) > MAX_BYTES:
        raise InputError(
            f"is larger than the limit of {MAX_BYTES // 1024} KiB for a model file; put "
            'large tables in files beside it, as in { by = "age", file = "sizes.csv" }'
        )
    try:
        return raw.decode(wide_encoding(raw) or "utf-8")
    except UnicodeDecodeError:
        if b"\0" in raw:
            raise InputError("is not a text file; a model file is TOML, saved as UTF-8") from None
        return raw.decode("cp1252", "replace")


def parse_toml(text: str) -> dict[str, Any]:
    text = re.sub(r"\r\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a")).replace("\xa0", " ")
    _check_nesting(_STRING_OR_COMMENT.sub("", text))
    try:
        return tomllib.loads(unicodedata.normalize("NFC", text))
    except ValueError as error:
        raise InputError(f"is not valid TOML: {error!s:.200}{_advice(str(error), text)}") from None


def _advice(error: str, text: str) -> str:
    found = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(found[1]) - 1] if found else text.rpartition("\n")[2]
    advice = next(tip for pattern, tip in _ADVICE.items() if re.search(pattern, f"{error}\n{line}"))
    return f" in {line.strip()[:60]!r}; {advice}"


def _check_nesting(bare: str) -> None:
    """The TOML reader recurses into brackets, and takes quadratic time over dotted keys."""
    depth = dots = 0
    for mark in re.findall(r"[][{}.,=\n]", bare):
        depth = max(0, depth + (mark in "[{") - (mark in "]}"))
        dots = dots + 1 if mark == "." else 0
        if max(depth, dots) > MAX_NESTING:
            raise InputError(f"has brackets or dotted keys nested deeper than {MAX_NESTING}")


def write_toml(document: Mapping[str, Any]) -> str:
    """Plain values, then each dict as a table, in which dicts are inline."""
    tables = {name: item for name, item in document.items() if isinstance(item, dict)}
    lines = [_pair(name, item) for name, item in document.items() if name not in tables]
    for name, table in tables.items():
        if table:
            lines += ["", f"[{name}]", *(_pair(*pair) for pair in table.items())]
    return "\n".join(lines) + "\n"


def toml_key(key: str) -> str:
    return key if re.fullmatch("[A-Za-z0-9_]+", key) else inline(key)


def _pair(key: str, value: Any) -> str:
    return f"{toml_key(key)} = {inline(value)}"


def inline(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(_pair(*pair) for pair in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(inline, value)) + "]"
    return json.dumps(value.tolist() if hasattr(value, "tolist") else value, ensure_ascii=False)
