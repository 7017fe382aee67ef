"""Dates as people write them, and as days since 1970-01-01, which is how R counts them. A time is a part of a day."""

import datetime
import re
from functools import lru_cache

from p2padmm.base.text import fold

_EPOCH = datetime.date(1970, 1, 1).toordinal()
# The orders of day, month and year.
ORDERS = ("dmy", "mdy", "ymd")
# The day that a program counts as 0, and the days in its unit.
COUNTS = {
    "excel": (-25_569, 1),
    "sas": (-3_653, 1),
    "stata": (-3_653, 1),
    "r": (0, 1),
    "unix": (0, 1 / 86_400),
}
# A year of two digits lies from 1969 to 2068, as in R and POSIX.
_FIRST_SHORT_YEAR = 69

# How each month's name begins, in English, German, French, Spanish, Portuguese, Italian and Dutch.
_MONTHS = (
    *("jan|j[äa]n|ene|gen", "feb|f[ée]v", "m[aä]r|mrz|maa|mrt", "a[pvb]r", "ma[iyg]|mei", "jun|juin|giu"),
    *("jul|juil|lug", "a[ug][go]|ao[uû]", "se[pt]", "o[ckut]t", "nov", "d[eéi][czs]"),
)
_TIME = re.compile(
    r"(?:t|,? +|:)(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?(?:([ap])\.?m\.?)? ?(?:z|utc|gmt|([+-])(\d\d):?(\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
_PART, _GAP = r"(\d{1,4}|[^\W\d_]{3,10})(?:st|nd|rd|th)?", r"(?:[-/., 年月]| de ){0,3}"
# Two runs of digits need a gap between them.
_THREE_PARTS = re.compile(rf"{_PART}(?!(?<=\d)\d){_GAP}{_PART}(?!(?<=\d)\d){_GAP}(\d{{1,4}})[.日]?")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ].*)?")


def _days(year: int, month: int, day: int) -> int | None:
    try:
        return datetime.date(year, month, day).toordinal() - _EPOCH
    except ValueError:
        return None


def _without_time(text: str) -> tuple[str, float | None]:
    """The date, and its time as a part of a day in UTC. That is None for a time that no clock shows."""
    if not (found := _TIME.search(text)):
        return text, 0.0
    hour, minute, second = (float(each or 0) for each in found.groups()[:3])
    if hour > 24 or minute >= 60 or second >= 61:
        return text, None
    if found[4]:
        hour = hour % 12 + (12 if found[4] == "p" else 0)
    ahead = 60 * int(found[6] or 0) + int(found[7] or 0)
    minute += ahead if found[5] == "-" else -ahead
    return text[: found.start()], (3600 * hour + 60 * minute + second) / 86_400


def _in_order(parts: tuple[str, ...], order: str) -> int | None:
    day, month, year = (parts[order.index(letter)] for letter in "dmy")
    if not month.isdecimal():
        month = str(next((k for k, names in enumerate(_MONTHS, 1) if re.match(names, month)), 0))
    if not (day.isdecimal() and year.isdecimal() and len(year) in (2, 4) and max(len(day), len(month)) <= 2):
        return None
    century = 0 if len(year) == 4 else 1900 if int(year) >= _FIRST_SHORT_YEAR else 2000
    return _days(century + int(year), int(month), int(day))


@lru_cache(maxsize=2**15)
def readings(text: str, digits: bool = False) -> dict[str, float]:
    """The day that the text is, in each of the `ORDERS` that it allows. A form that has only one gives it under "".

    With `digits`, 20190304 and 04032019 count too, even if the latter has lost its zero.
    """
    date, time = _without_time(_WEEKDAY.sub("", fold(text)))
    if digits and re.fullmatch(r"[0-9]{7,8}", date):
        date = date.zfill(8)
        year_last = (date[:2], date[2:4], date[4:])
        forms = {"dmy": year_last, "mdy": year_last, "ymd": (date[:4], date[4:6], date[6:])}
        # 20190304 is no day of the year 304.
        forms = {order: parts for order, parts in forms.items() if "1800" <= parts[order.index("y")] < "2200"}
    elif not (found := _THREE_PARTS.fullmatch(date)):
        return {}
    else:
        parts = found[1], found[2], found[3]
        if len(parts[0]) == 4 and parts[0].isdecimal():
            only = "ymd"
        else:
            only = "mdy" if parts[0].isalpha() else "dmy" if parts[1].isalpha() else ""
        if only:
            day = _in_order(parts, only)
            return {} if day is None or time is None else {"": day + time}
        forms = dict.fromkeys(ORDERS, parts)
    days = {order: _in_order(parts, order) for order, parts in forms.items()}
    return {order: day + time for order, day in days.items() if day is not None and time is not None}


def iso_day(text: str) -> float | None:
    """The day, if the text is written as 2020-01-31."""
    return readings(text).get("") if _ISO.fullmatch(text) else None


def iso_text(day: float) -> str:
    """To a millisecond. A day outside the years 1 to 9999 is no date."""
    try:
        moment = datetime.datetime.fromordinal(_EPOCH) + datetime.timedelta(seconds=round(day * 86_400, 3))
    except OverflowError:
        return f"day {day:.15g}"
    return str(moment).removesuffix(" 00:00:00")


@lru_cache(maxsize=2**15)
def by_format(text: str, form: str) -> float | None:
    """The day by a format of `strptime`, such as %d/%m/%Y. A date that a file holds as such needs none."""
    text = text.strip()
    # A number has lost the zero that it began with.
    date, time = _without_time(fold(text.zfill(8) if text.isdecimal() and len(text) == 7 else text))
    for written, more in ((date, time), (text, 0.0)):
        try:
            moment = datetime.datetime.strptime(written, form)
        except (ValueError, re.error):
            continue
        if more is not None:
            return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp() / 86_400 + more
    return iso_day(text)


def named_form(given: str) -> str | None:
    """What --dates was given for a column: a format, or one of `ORDERS` or `COUNTS`. None if it is none of these."""
    if "%" in given:
        return given if re.search("%[Yy]", given) else None
    word = re.sub(r"[^a-z]", "", given.lower())
    word = {"dayfirst": "dmy", "monthfirst": "mdy", "yearfirst": "ymd", "iso": "ymd"}.get(word, word)
    letters = re.sub(r"(.)\1+", r"\1", word)  # DD/MM/YYYY
    return word if word in COUNTS else letters if letters in ORDERS else None
