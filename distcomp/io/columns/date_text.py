"""Recognise dates written as text, and respell them in ISO 8601."""

import re

from distcomp.io.table import folded

# English, French, German, Spanish, Portuguese, Italian, Dutch and Swedish.
_MONTH_NAMES = (
    "january janvier janv januar enero ene janeiro gennaio gen januari",
    "february fevrier fevr fev februar febrero fevereiro febbraio februari",
    "march mars marz mrz marzo marco maart mrt",
    "april avril avr abril abr aprile",
    "may mai mayo maio maggio mag mei maj",
    "june juin juni junio junho giugno giu",
    "july juillet juil juli julio julho luglio lug",
    "august aout agosto ago augustus augusti",
    "september sept septembre septiembre setembro settembre set",
    "october octobre oktober okt octubre outubro out ottobre ott",
    "november novembre noviembre novembro",
    "december decembre dezember dez diciembre dic dezembro dicembre",
)
MONTHS = {
    name: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in (names[:3], *names.split())
}
_DATE_NAME = re.compile(
    r"(.*[ _.])?(dates?|datetime|timestamp|datum|fecha|caldt|yyyymm(dd)?)([ _.(].*)?|tradedate|"
    r"\u0434\u0430\u0442\u0430|\u65e5\u671f|\u65e5\u4ed8|tarih|dato"
)
# Target-date funds and figures for the year to date are not dates.
_NOT_DATE_NAME = re.compile(r"(target|to)[ _.]date")

_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)? ?(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?)?"
CLOCK = re.compile(_CLOCK, re.IGNORECASE)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_NAME = r"(?P<name>[^\W\d_]{3,10})\.?"
_YEAR, _SHORT_YEAR = r"(?P<year>[12]\d{3})", r"(?P<year>[12]\d{3}|\d\d)"
_MONTH, _DAY = r"(?P<month>\d\d?)", r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_FORMS = [
    re.compile(rf"{_WEEKDAY}{form}(?:(?:t|,? +|_)(?P<clock>{_CLOCK}))?", re.IGNORECASE)
    for form in (
        rf"{_YEAR}(?:[-/\u5e74]|\. ?){_MONTH}(?:[-/\u6708]|\. ?){_DAY}\u65e5?",
        rf"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<second>\d\d?)(?P=mark) ?{_SHORT_YEAR}",
        rf"{_YEAR}[-/m:\u5e74]{_MONTH}\u6708?",
        rf"{_MONTH}[-/]{_YEAR}",
        rf"{_YEAR}[- ]?q(?P<quarter>[1-4])",
        rf"q(?P<quarter>[1-4])[- /]?{_YEAR}",
        rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)(?=[t ])",
        rf"{_DAY}(?: de |[- /]?){_NAME}(?: de |,? |[-/]?){_SHORT_YEAR}",
        rf"{_NAME}[- /]{_DAY}(?:,? |[-/,]){_SHORT_YEAR}",
        rf"{_NAME}[- /]?{_SHORT_YEAR}",
        rf"{_YEAR}[- /]{_NAME}(?:[- /]{_DAY})?",
    )
]
_HAS_DIGIT = re.compile(r"\d")
_CLOCK_PARTS = re.compile(r"(\d+)([:\d.,]+) ?([ap]m)? ?(.*)")

DateParts = dict[str, str | None]


def date_parts(text: str) -> DateParts | None:
    if len(text) > 60 or not _HAS_DIGIT.search(text):
        return None
    for form in _FORMS:
        if match := form.fullmatch(text):
            parts = match.groupdict()
            if name := parts.get("name"):
                if folded(name) not in MONTHS:
                    continue
                parts["month"] = str(MONTHS[folded(name)])
            return parts
    return None


def is_date_name(name: str) -> bool:
    return bool(_DATE_NAME.fullmatch(key := folded(name))) and not _NOT_DATE_NAME.search(key)


def looks_like_date(text: str) -> bool:
    return date_parts(text) is not None or CLOCK.fullmatch(text) is not None


def iso_spelling(parts: DateParts, year: int, day_first: bool) -> str:
    month, day = parts.get("month"), parts.get("day")
    if first := parts.get("first"):
        day, month = (first, parts["second"]) if day_first else (parts["second"], first)
    if quarter := parts.get("quarter"):
        month = str(3 * int(quarter) - 2)
    date = f"{year:04}-{int(month or 1):02}-{int(day or 1):02}"
    clock = _CLOCK_PARTS.fullmatch((parts["clock"] or "").lower())
    if clock is None:
        return date
    hour, rest, half, zone = clock.groups()
    hour = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    return f"{date}T{hour:02}{rest.replace(',', '.')}{'Z' if zone.isalpha() else zone}"
