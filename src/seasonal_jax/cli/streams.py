"""Output to streams that are not Unicode, as a redirection on Windows makes them."""

import codecs
import io
import sys
import unicodedata

_HANDLER = "seasonal-jax-spelling"
_SIGNS = {"−": "-", "–": "-", "—": "-", "×": "x", "·": "*", "≈": "~", "≤": "<=", "≥": ">="}
_SIGNS |= {"±": "+/-", "→": "->", "∞": "inf", "′": "'", "’": "'", "‘": "'", "“": '"', "”": '"'}


def _spelt(letter: str) -> str:
    plain = unicodedata.normalize("NFKD", letter).encode("ascii", "ignore").decode()
    name = unicodedata.name(letter, "")
    greek = name.split()[-1].lower().replace("lamda", "lambda") if name.startswith("GREEK") else ""
    return (
        _SIGNS.get(letter) or plain or greek or letter.encode("ascii", "backslashreplace").decode()
    )


def _spell(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spelt, error.object[error.start : error.end])), error.end


def _is_unicode(stream: object) -> bool:
    return codecs.lookup(getattr(stream, "encoding", None) or "utf-8").name.startswith("utf")


def spell_out_missing_letters() -> None:
    codecs.register_error(_HANDLER, _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and not _is_unicode(stream):
            stream.reconfigure(errors=_HANDLER)


def printable_toml(text: str) -> str:
    """TOML must be UTF-8, so on any other stream it is written in ASCII, with escapes."""
    if _is_unicode(sys.stdout):
        return text
    return "".join(
        letter
        if letter.isascii()
        else _spelt(letter)
        if line[0] == "#"
        else f"\\U{ord(letter):08X}"
        for line in text.splitlines(keepends=True)
        for letter in line
    )
