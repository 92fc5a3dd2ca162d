"""Dates and times of day, in the spellings of historians and spreadsheets."""

from __future__ import annotations

import datetime
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

DAY = 86400.0
_CLOCK = re.compile(
    r"(?<![0-9:])([0-9]{1,5}):([0-9]{2})(?::([0-9]{2}(?:[.,][0-9]+)?))?\s*(?:([ap])\.?\s?m\b\.?)?"
    r"\s*(?:(z|utc|gmt)\b)?(?:([-+])([0-9]{2}):?([0-9]{2})?$|(?:[a-z]{2,5}$))?",
    re.IGNORECASE,
)
# Times without colons: 20250303T060000, and 3.3.2025 6.00.00.
_PACKED = re.compile(r"((?:19|20)[0-9]{6})[T _]?([0-9]{2})([0-9]{2})([0-9]{2})?(Z?)")
_DOTTED = re.compile(r"(.*[0-9] +[0-9]{1,2})\.([0-9]{2})(?:\.([0-9]{2}))?()")
_DATE_SIGNS = re.compile(r"\w[-/. ,]+\w+[-/. ,]+\w|[0-9]\D[0-9]+\D[0-9]+[日일]|[0-9][a-z]{3}[0-9]")
# How the months begin in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = (
    *("jan|ene|gen", "feb|fev", "mar|mrz|mrt|maa", "apr|avr|abr", "may|mai|mag|mei"),
    *("jun|juin|giu", "jul|juil|lug", "aug|aou|ago", "sep|set", "oct|okt|ott|out"),
    *("nov", "dec|dez|dic"),
)
_LAST_YEAR_OF_OUR_CENTURY = 68  # In two digits, as POSIX has it.
_KEPT = 100_000  # Each second of a day.


class Stamp(NamedTuple):
    """A cell's `date` as written, its seconds since midnight, and its zone's offset from UTC."""

    date: str
    seconds: float | None
    offset: float | None


def read_stamp(text: str) -> Stamp | None:
    """None unless it holds a date, a time of day or both, and nothing else."""
    text = text.strip()
    if (colon := text.find(":")) < 0:
        if found := _PACKED.fullmatch(text):
            return read_stamp(f"{found[1]} {found[2]}:{found[3]}:{found[4] or '00'}{found[5]}")
        if (found := _DOTTED.fullmatch(text)) and _is_date(found[1].rpartition(" ")[0]):
            return read_stamp(f"{found[1]}:{found[2]}:{found[3] or '00'}")
        return Stamp(text, None, None) if _is_date(text) and not text.isdigit() else None
    # Many rows share their date, and many their time of day, so each part is read once.
    hours = len(text[:colon].rstrip("0123456789"))
    if (clock := _clock(text[hours:])) is None:
        return None
    date = (text[:hours] + clock[0]).strip(" ,T_-\u00a0")
    return Stamp(date, *clock[1:]) if not date or _is_date(date) else None


@lru_cache(_KEPT)
def _clock(text: str) -> tuple[str, float, float | None] | None:
    """What follows the time, its seconds and its offset."""
    if not (found := _CLOCK.match(text.replace("\u202f", " "))):
        return None
    hours, minutes, seconds, half, utc, sign, zone_hours, zone_minutes = found.groups()
    hour = int(hours) % 12 + 12 * (half.lower() == "p") if half else int(hours)
    offset = 0.0 if utc else None
    if sign:
        offset = float(f"{sign}1") * (3600 * int(zone_hours) + 60 * int(zone_minutes or 0))
    since_midnight = 3600 * hour + 60 * int(minutes) + float((seconds or "0").replace(",", "."))
    return text[found.end() :], since_midnight, offset


@lru_cache(_KEPT)
def _is_date(text: str) -> bool:
    is_spelt = _DATE_SIGNS.search(text.lower()) or re.fullmatch("[0-9]{8}", text)
    return bool(is_spelt) and any(day_number(text, order) is not None for order in orders(text))


def orders(date: str) -> tuple[str, ...]:
    """Those in which people write a date that looks like this one."""
    numbers, month = _parts(date)
    if not numbers or len(numbers[0]) == 4:
        return ("ymd",)
    if month or "." in date:  # No country puts the month first with points.
        return ("dmy",)
    return ("dmy", "mdy") if len(numbers[-1]) == 4 or "/" in date else ("dmy", "mdy", "ymd")


def day_number(date: str, order: str) -> int | None:
    """Days since 1970. None if there is no such day."""
    numbers, month = _parts(date)
    order = "ymd" if numbers and len(numbers[0]) == 4 else order
    letters = order.replace("m", "") if month else order
    if len(numbers) != len(letters) or len(numbers[letters.index("y")]) not in (2, 4):
        return None
    parts = {"m": month} | dict(zip(letters, map(int, numbers), strict=True))
    year = parts["y"]
    year += 0 if year > 99 else 2000 if year <= _LAST_YEAR_OF_OUR_CENTURY else 1900
    try:
        return (datetime.date(year, parts["m"], parts["d"]) - datetime.date(1970, 1, 1)).days
    except (ValueError, OverflowError):
        return None


def _parts(date: str) -> tuple[list[str], int]:
    """Its numbers, and its month if a word gives that. The last such word is no day of the week."""
    if re.fullmatch("[0-9]{8}", date):
        return [date[:4], date[4:6], date[6:]], 0
    plain = unicodedata.normalize("NFKD", date.lower()).encode("ascii", "ignore").decode()
    words = re.findall("[a-z]{3,}", plain)
    months = [n for word in words for n, starts in enumerate(_MONTHS, 1) if re.match(starts, word)]
    return re.findall("[0-9]+", date), months[-1] if months else 0


def written(seconds: float) -> str:
    """Seconds since 1970, as a date and a time."""
    return str(datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=round(seconds)))
