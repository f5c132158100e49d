"""Dates, times of day and time zones written as text."""

import datetime
import re
import zoneinfo
from contextlib import suppress

from ..messages import LogError
from .options import DATE_ORDERS, LogOptions

SECOND = 10**9
DAY = 86_400 * SECOND

_TIME_OF_DAY = re.compile(
    r"(?:(?<=\d)[Tt]|(?<!\d))(\d{1,3}):(\d\d?)(?::(\d\d?))?(?:(?:[.,]|:(?=\d{3}))(\d+))?(?!\d)"
    r"(?:\s*([AaPp])\.?\s?[Mm]\b\.?)?"
    r"(?:\s*((?i:UTC|GMT)?[+-]\d\d?(?::?\d\d)?|[A-Z]{1,5}"
    # In lower case, only what cannot be a month or a weekday counts as a zone.
    r"|(?i:z|utc|gmt|[cew]et|mes?z|[a-z]{1,3}[sd]t))\b)?"
)
DOTTED_TIME = re.compile(
    r"([01]?\d|2[0-4])\.([0-5]\d)\.([0-5]\d)((?:[.,]\d+)?(?: ?[A-Za-z.]{1,5})?)"
)
"""18.00.00, with a fraction, AM or PM, or a zone."""

HOURS_AND_MINUTES = re.compile(r"([01]?\d|2[0-4])\.([0-5]\d)")

# After a date there is no doubt: 13.03.2004 18.00, 2004-03-13_18-00-00, 13/03/2004 18h00.
_AFTER_DATE = re.compile(
    r"^(\d{1,4}([-./])\w{1,9}\2\d{1,4}|.*[^\W\d].*\b\d{4}|\d{8})(?:,? +|[Tt_-])"
    r"(\d\d?)([-.h])(\d\d)(?:(?:\4|m)(\d\d)s?)?(?!\d)"
)
_HAS_COLONS = re.compile(r"(?<![+\d-])\d+:")  # In the time of day, and not just in an offset.
_COMPACT = re.compile(r"^(\d{8})[T_ -]?(\d\d)(\d\d)(\d\d)?(?!\d)")
_OFFSET = re.compile(r"(?:UTC|GMT)?([+-])(\d\d?)(?::?(\d\d))?")
# CST, IST and BST each stand for several zones, so they are not here.
_ZONE_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1}
_ZONE_HOURS |= {"MESZ": 2, "EET": 2, "EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11, "EST": -5}
_ZONE_HOURS |= {"EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_MONTH_NAMES = (
    "jan january januar janv janvier ene enero",
    "feb february februar févr février febrero",
    "mar march mär mrz märz mars marzo",
    "apr april avr avril abr abril",
    "may mai mayo",
    "jun june juni juin junio",
    "jul july juli juil juillet julio",
    "aug august août ago agosto",
    "sep sept september septembre septiembre",
    "oct october okt oktober octobre octubre",
    "nov november novembre noviembre",
    "dec december dez dezember déc décembre dic diciembre",
)
_MONTHS = {name: i + 1 for i, names in enumerate(_MONTH_NAMES) for name in names.split()}
_FILLER = re.compile(r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|st|nd|rd|th|at|of|de|[年月日]")


def split_stamp(text: str) -> tuple[str, int | None, str | None]:
    """The date, the nanoseconds since midnight and the zone. The date is all that remains."""
    if not _HAS_COLONS.search(text):
        text = _with_colons(text)
    match = _TIME_OF_DAY.search(text)
    if not match:
        return text, None, None
    first, second, third, fraction, half, zone = match.groups()
    date = (text[: match.start()] + " " + text[match.end() :]).strip()
    if fraction and not third:  # A stopwatch: 12:30.5.
        first, second, third = "0", first, second
    hours, minutes, seconds = int(first), int(second), int(third or 0)
    if minutes > 59 or seconds > 60 or (half and hours > 12) or (date and hours > 24):
        return text, None, None
    if half:
        hours = hours % 12 + 12 * (half in "Pp")
    time_of_day = (3600 * hours + 60 * minutes + seconds) * SECOND
    return date, time_of_day + int((fraction or "")[:9].ljust(9, "0")), zone


def _with_colons(text: str) -> str:
    """`text`, with its time of day in the form 18:00:00 if it has another."""
    if match := _AFTER_DATE.match(text):
        return f"{match[1]} {match[3]}:{match[5]}:{match[6] or 0}{text[match.end() :]}"
    if match := re.fullmatch(r"(\d\d?)h(\d\d)(?:m(\d\d)s?)?", text):
        return f"{match[1]}:{match[2]}:{match[3] or 0}"
    if DOTTED_TIME.fullmatch(text) and not possible_days(text):
        return text.replace(".", ":", 2)
    return _COMPACT.sub(lambda m: f"{m[1]} {m[2]}:{m[3]}:{m[4] or 0}", text)


def possible_days(text: str) -> dict[str, int]:
    """The days since 1970 that `text` stands for, under each date order that can read it."""
    if len(text) > 60:
        return {}
    if re.fullmatch(r"\d{8}", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    parts = re.findall(r"\d+|[^\W\d_]+", text.casefold())
    parts = [part for part in parts if not _FILLER.fullmatch(part)]
    if len(parts) == 2:  # A month: 2024-03, 03/2024 or March 2024, but not the number 2024.03.
        year, month = parts if parts[0].isdecimal() and len(parts[0]) == 4 else parts[::-1]
        if len(year) == 4 and (month in _MONTHS or re.fullmatch(r"\d+[-/]\d+", text)):
            parts = [year, month, "1"]
    if len(parts) != 3:
        return {}
    days = {}
    for order in DATE_ORDERS:
        year, month, day = (parts[order.index(letter)] for letter in "ymd")
        if year.isdecimal() and len(year) in (2, 4) and len(day) <= 2 and len(month) <= 10:
            century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
            try:
                date = datetime.date(century + int(year), int(_MONTHS.get(month, month)), int(day))
            except ValueError:
                continue
            days[order] = (date - datetime.date(1970, 1, 1)).days
    if len(days) == 1 and (len(parts[0]) == 4 or not all(map(str.isdecimal, parts))):
        # 2024-03-04 and 4 Mar 2024 mean the same whatever the order of the other dates.
        return dict.fromkeys(DATE_ORDERS, *days.values())
    return days


def stamp_kind(text: str) -> str | None:
    """'date', 'time_of_day' or 'timestamp' (both), or `None` if `text` is none of these."""
    date, time_of_day, _ = split_stamp(text.strip())
    if not date:
        return None if time_of_day is None else "time_of_day"
    if not possible_days(date):
        return None
    return "timestamp" if time_of_day else "date"


def zone_offset(zone: str) -> int | None:
    """Nanoseconds ahead of UTC, for an offset or an abbreviation with only one meaning."""
    zone = zone.upper()
    if match := _OFFSET.fullmatch(zone):
        minutes = 60 * int(match[2]) + int(match[3] or 0)
        return int(f"{match[1]}{minutes}") * 60 * SECOND if minutes < 24 * 60 else None
    return _ZONE_HOURS[zone] * 3600 * SECOND if zone in _ZONE_HOURS else None


def find_zone(options: LogOptions) -> datetime.tzinfo | None:
    """The zone that the option `timezone` names, in any letter case."""
    if not options.timezone:
        return None
    offset = zone_offset(name := options.timezone.strip())
    # As the name of a zone, CET includes its summer time.
    if offset is not None and name.upper() not in ("WET", "CET", "EET"):
        return datetime.timezone(datetime.timedelta(seconds=offset // SECOND))
    with suppress(KeyError, ValueError, OSError):
        return zoneinfo.ZoneInfo(name)
    for known in zoneinfo.available_timezones():
        if known.casefold() == name.casefold().replace(" ", "_"):
            return zoneinfo.ZoneInfo(known)
    raise LogError(
        f"{options.option('timezone', name)} is not a time zone. Examples: UTC, -05:00, "
        "Europe/Paris."
    )
