"""The words that head columns and name months, in the languages that agencies publish in."""

import functools
import re
import unicodedata


@functools.lru_cache(maxsize=4096)
def fold(text: str) -> str:
    """Text without case or accents."""
    letters = unicodedata.normalize("NFKD", text.casefold())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def tokens(text: str) -> list[str]:
    """The folded words of a name, whether it is in snake_case, camelCase or prose."""
    return re.findall(r"[^\W\d_]+", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)))


def _words(text: str) -> frozenset[str]:
    return frozenset(fold(text).split())


WEEK_WORDS = _words(
    "week weeks wk epiweek epiwk eweek isoweek mmwrweek yearweek yearwk yrwk weeknum weekno ew "
    "semana semanas sem se semepi semaine settimana woche kalenderwoche meldewoche kw vecka uke "
    "uge viikko tydzień týden hafta minggu tuần неделя 周 週 주"
)
_UNITS = {
    "date": _words(
        "date dates dt datetime timestamp fecha data datum dato päivämäärä tarih tanggal ngày "
        "meldedatum weekending weekend weekendingdate weekstart дата 日期 日付 날짜"
    ),
    "week": WEEK_WORDS,
    "fortnight": _words("biweek fortnight"),
    "month": _words(
        "month months mon yearmonth mes mois mese monat maand månad måned kuukausi miesiąc bulan "
        "tháng месяц 月 月份 월"
    ),
    "day": _words("day days doy dia dias jour jours giorno tag dag dzień день 日 일"),
    "year": _words(
        "year years yr epiyear isoyear mmwryear ano anio année an anno jahr meldejahr jaar år "
        "vuosi rok yıl tahun năm год 年 年份 년"
    ),
    "time": _words("t time times tempo tiempo temps zeit period periodo période phase"),
}
START_WORDS = _words(
    "start starting begin beginning commencing from inicio ini inicial desde début du beginn von"
)
END_WORDS = _words(
    "end ending ended weekending weekendingdate weekend stop to until fin fim final hasta até "
    "termino au ende bis"
)
_QUALIFIERS = _words(
    "epi epid epidemiological epidemiologic epidemiologica epidemiologico épidémiologique iso "
    "mmwr cdc calendar of the de da do del la in number num no nr nu n numero onset report "
    "reporting notification notificacao notificacion model"
)
CASE_WORDS = _words(
    "cases case count counts casos cas casi fälle fallzahl anzahl gevallen incidence "
    "notifications notificações confirmed deaths"
)
TOTAL_WORDS = _words(
    "total totals totale totaux totales totaal subtotal sum suma soma somme summe gesamt "
    "insgesamt all overall todos ensemble average mean итого всего 合计 合計 总计"
)
UNKNOWN_WORDS = _words("unknown ignorado ign branco desconocido inconnu unbekannt")
FLAG_WORDS = _words("flag flags footnote footnotes symbol note notes status")
INDEX_WORDS = _words("id index idx unnamed row obs")
RATE_WORDS = _words("rate rates percent percentage pct proportion taxa tasa taux tasso inzidenz")
CUMULATIVE_WORDS = _words(
    "cum cumul cumulative cumulated accum accumulated acumulado acumulados cumulé cumulés kumulativ"
)
DATE_FILLERS = _words("de del of the st nd rd th er o г feira")

_LANGUAGES = "es pt fr de de_AT it nl sv da nb fi pl ro tr id ru el"
_ENGLISH_MONTHS = (
    "january february march april may june july august september october november december"
)


def mentions(text: str, words: frozenset[str]) -> bool:
    return not words.isdisjoint(tokens(text))


def time_unit(name: str) -> str | None:
    """The finest unit of time that a heading speaks of, unless it speaks of cases."""
    if mentions(name, CASE_WORDS):
        return None
    return next((unit for unit, words in _UNITS.items() if mentions(name, words)), None)


def names_only_time(name: str) -> bool:
    """True of `MMWR week` and `start`, false of `days_no_rain`."""
    found = set(tokens(re.sub(r"\(.*\)", "", name))) - _QUALIFIERS
    return bool(found) and not found.difference(START_WORDS, END_WORDS, *_UNITS.values())


def month_number(word: str) -> int | None:
    """The month that a folded word names or abbreviates."""
    if len(word) < 3:
        return None
    for number, name in enumerate(_ENGLISH_MONTHS.split(), 1):
        if name.startswith(word):
            return number
    return _calendar_words()[0].get(word)


def is_weekday(word: str) -> bool:
    return word in _calendar_words()[1]


@functools.cache
def _calendar_words() -> tuple[dict[str, int], set[str]]:
    """Names of months and of weekdays. A word that names two months names none."""
    from babel.dates import get_day_names, get_month_names

    months: dict[str, set[int]] = {"setiembre": {9}, "mrz": {3}}
    weekdays = set()
    for language in ("en", *_LANGUAGES.split()):
        for width in ("wide", "abbreviated"):
            weekdays.update(tokens(" ".join(get_day_names(width, locale=language).values())))
            for context in ("format", "stand-alone"):
                for number, name in get_month_names(width, context, language).items():
                    word = fold(name).rstrip(".")
                    for form in {word, word[:3] if language in ("fr", "es") else word}:
                        months.setdefault(form, set()).add(number)
    return {word: min(found) for word, found in months.items() if len(found) == 1}, weekdays
