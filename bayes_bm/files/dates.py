"""Dates and times as programs and people write them."""

import datetime
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress

from bayes_bm.files.table import name_key

type Order = str  # of the three numbers in a date: "dmy", "mdy" or "ymd"

DAY = 86_400  # seconds
FIRST = {"dmy": "day", "mdy": "month", "ymd": "year"}
_MONTH_NAMES = (
    "january januar janvier enero gennaio januari janeiro",
    "february februar fevrier febrero febbraio februari fevereiro",
    "march marz mrz mars marzo maart mrt marco",
    "april avril abril aprile",
    "may mai mayo maggio mei maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
# It also holds for Arrow's regular expressions. A time zone is ignored: cover is local.
CLOCK = (
    r"(?i)[t :](?P<hour>\d\d?)[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,]\d+)?)? ?"
    r"(?P<half>[ap]m\b)? ?(?:z|[a-z]{1,4}t|utc|mes?z|ms[kd])? ?(?:[+-]\d\d?(?::?\d\d)?)? ?"
    r"(?:\[?[a-z]+/[a-z_/ -]+\]?)?$"
)
_YEARS_AHEAD = 2  # a reading of two-digit years that ends later than this is taken as the wrong one


def full_year(digits: str) -> int:
    """Read two digits as 1950 to 2049."""
    return int(digits) + (0 if len(digits) > 2 else 2000 if int(digits) < 50 else 1900)


def month_number(word: str) -> int | None:
    """Return the month that a word in lower case begins the name of."""
    found = [
        number
        for number, names in enumerate(_MONTH_NAMES, 1)
        if len(word) >= 3 and any(name.startswith(word) for name in names.split())
    ]
    return found[0] if len(found) == 1 else None


def read_date(label: str, order: Order) -> datetime.datetime | None:
    """Read a date, with any time. The order applies as far as the date itself leaves it open."""
    text, time = name_key(label), datetime.timedelta()
    if clock := re.search(CLOCK, text):
        hour, half = int(clock["hour"]), clock["half"]
        hour = hour % 12 + 12 * (half == "pm") if half else hour
        seconds = int(clock["minute"]) * 60 + int(clock["second"] or 0)
        text, time = text[: clock.start()], datetime.timedelta(hours=hour, seconds=seconds)
    parts = re.findall(r"\d+|[a-z]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    if len(parts) != 3:
        return None
    if parts[0].isalpha():
        order = "mdy"
    elif len(parts[0]) == 4:
        order = "ymd"
    elif parts[1].isalpha() or (order == "ymd" and len(parts[2]) == 4):
        order = "dmy"
    year, month, day = (parts[order.index(each)] for each in "ymd")
    with suppress(ValueError, OverflowError):
        date = datetime.datetime(full_year(year), month_number(month) or int(month), int(day))
        return date + time if len(year) in (2, 4) else None
    return None


def orders_for(labels: Iterable[str], day_first: bool | None) -> tuple[Order, ...]:
    """Return the orders in which these dates could be meant."""
    if day_first is not None:
        return ("dmy",) if day_first else ("mdy",)
    short = all(re.match(r"\d\d\D\d\d\D\d\d(\D|$)", label) for label in labels)
    return ("dmy", "mdy", "ymd") if short else ("dmy", "mdy")


def not_far_ahead[D: Sequence[datetime.datetime]](readings: dict[str, D]) -> dict[str, D]:
    """Of several readings of the same dates, drop those that run years into the future."""
    latest = datetime.date.today().year + _YEARS_AHEAD
    near = {
        key: dates for key, dates in readings.items() if max(x.year % 9999 for x in dates) <= latest
    }
    return near or readings
