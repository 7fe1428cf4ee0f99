"""Dates as people spell them. One order of day, month and year must fit the whole column.

The parsers of pandas and dateutil decide that order cell by cell, or from the first cell alone.
"""

import contextlib
import datetime
import re
import unicodedata

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxbridge.data.cells import CellError, Note, distinct

_MONTHS = (  # in English, German, French and Spanish, without accents
    "january januar janvier enero",
    "february februar fevrier febrero",
    "march marz mrz mars marzo",
    "april avril abril",
    "may mai mayo",
    "june juni juin junio",
    "july juli juillet julio",
    "august aout agosto",
    "september septembre septiembre",
    "october oktober octobre octubre",
    "november novembre noviembre",
    "december dezember decembre diciembre",
)
_MONTH_NUMBERS = {
    name[:length]: number
    for number, names in enumerate(_MONTHS, start=1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_FILLER = re.compile(
    r"st|nd|rd|th|of|de|[年月日]|(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?"
)
_DAY_AND_CLOCK = r"^(?P<day>.*?)(?:(?:[T_]|,? +(?:at )?)(?P<clock>\d\d?:\d\d.*))?$"
CLOCK = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AaPp][Mm])?(?: ?(?:Z|UTC|GMT))?"
# Patterns, and what gives the day, a space and the time of day in their place.
_AS_NUMBERS = (
    (r"^(\d{6,8})\.0$", r"\1"),
    (r"^(\d{4})\.1$", r"\1-10"),  # October
    (r"^(\d{8})(\d{4}|\d{6})$", r"\1T\2"),
)
_RESPELLINGS = (
    (r"^(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(Z?)$", r"\1-\2-\3 \4:\5\6"),
    (r"^(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d)", r"\1-\2-\3 \4:\5:\6"),
    (rf"^({CLOCK}),? +(?:on )?(.*\d.*)$", r"\2 \1"),  # Argos
    (rf"^(\D+\d\d?) +({CLOCK}) (\d{{4}})$", r"\1 \3 \2"),  # Unix
    (r"^(\d\d?[-/]?[A-Za-z]{3}[-/]?\d\d(?:\d\d)?):(\d)", r"\1 \2"),  # SAS
    (r"^(\S{8,})[ -](\d\d)\.(\d\d)\.(\d\d)", r"\1 \2:\3:\4"),  # Oracle
)
_CLOCKS = ("ISO8601", "%Y-%m-%d %I:%M:%S %p", "%Y-%m-%d %I:%M %p", "mixed")
_ORDERS = ("dmy", "mdy", "ymd")
_LATEST_YEAR, _SHORT_SPAN, _LONG_SPAN = 2049, 30, 90  # for years of two digits

Fields = tuple[int, int, int]
"""A year, which is below 100 if it was written so, a month and a day."""


def _period(year: int, letter: str, number: int) -> Fields:
    if letter == "w":
        monday = datetime.date.fromisocalendar(year, number, 1)
        return monday.year, monday.month, monday.day
    return year, (3 * number - 2 if letter == "q" else number), 1


def _fields(text: str, order: str) -> Fields | None:
    """A date without its time of day. `order` matters only where the text leaves it open."""
    text = re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text).lower())
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)?", text):
        return int(compact[1]), int(compact[2]), int(compact[3] or 1)
    if re.search(r"[^\w\s,./'-]", text):
        return None
    words = [word for word in re.findall(r"[^\W\d]+", text) if not _FILLER.fullmatch(word)]
    figures = re.findall(r"\d+", text)
    years = [int(figure) for figure in figures if len(figure) == 4]
    small = [int(figure) for figure in figures if len(figure) <= 2]
    month = _MONTH_NUMBERS.get(words[0]) if len(words) == 1 else None
    if len(years) + len(small) < len(figures) or years[:1] < [1000][: len(years)]:
        return None
    match len(years), len(small), words:
        case 1, 0 | 1, [_] if month:
            return years[0], month, (*small, 1)[0]
        case 0, 2, [_] if month and len(figures[1]) == 2:
            return small[1], month, small[0]
        case 0, 1, [_] if month and re.fullmatch(r"\w+\.?[-']\d\d", text):  # a spreadsheet's Jan-24
            return small[0], month, 1
        case 1, 1, [] | ["q" | "w" | "m"]:
            with contextlib.suppress(ValueError):
                return _period(years[0], "".join(words), small[0])
        case 1, 2, [] if len(figures[0]) == 4:
            return years[0], small[0], small[1]
        case 1, 2, [] if len(figures[2]) == 4 and order != "ymd":
            return years[0], small[order.index("m")], small[order.index("d")]
        case 0, 3, [] if len(figures[order.index("y")]) == 2:
            return small[order.index("y")], small[order.index("m")], small[order.index("d")]
    return None


def is_date(text: str) -> bool:
    """Whether it has the form of a date, as some plain numbers do too."""
    for pattern, spelling in _RESPELLINGS if len(text) < 60 else ():
        text = re.sub(pattern, spelling, text)
    parts = re.match(_DAY_AND_CLOCK, text, re.DOTALL) if len(text) < 60 else None
    return parts is not None and any(_fields(parts["day"], order) for order in _ORDERS)


def _centuries(years: np.ndarray) -> np.ndarray:
    """Years of two digits, as the shortest stretch of time that holds them all."""
    seen = np.unique(years)
    last = seen[np.argmax(np.diff(seen, append=seen[0] + 100))]
    return _LATEST_YEAR - (_LATEST_YEAR - last) % 100 - (last - years) % 100


def _reading(days: pd.Series, order: str) -> tuple[pd.Series, bool]:
    """The dates in this order, with NaT where it does not fit, and whether centuries were added."""
    years, months, numbers = np.array([_fields(day, order) or (9999, 0, 0) for day in days]).T
    if (short := years < 100).any():
        years[short] = _centuries(years[short])
    month = ((years - 1970) * 12 + months - 1).astype("datetime64[M]")
    dates = month.astype("datetime64[D]") + (numbers - 1).astype("timedelta64[D]")
    valid = (months >= 1) & (months <= 12) & (dates.astype(month.dtype) == month)
    return pd.Series(dates.astype("datetime64[s]"), days.index).where(valid), bool(short.any())


def _runs_one_way(dates: pd.Series) -> bool:
    return bool(dates.is_monotonic_increasing or dates.is_monotonic_decreasing)


def _days(cells: pd.Series, days: pd.Series, day_first: bool | None, note: Note) -> np.ndarray:
    orders = _ORDERS if day_first is None else [_ORDERS[not day_first]]
    readings = {order: _reading(days, order) for order in orders}
    complete = {order: dates for order, (dates, _) in readings.items() if dates.notna().all()}
    if not complete:
        best = max((dates for dates, _ in readings.values()), key=pd.Series.count)
        raise CellError(cells, best.isna(), "is not a date, or not one written like the others.")
    if "ymd" in complete and any(map(_runs_one_way, complete.values())) > _runs_one_way(
        complete["ymd"]
    ):
        del complete["ymd"]  # rare with two digits, so it needs the rows on its side
    (order, dates), *others = complete.items()
    for other_order, other in others:
        if (differs := dates != other).any():
            rival = "the year" if other_order == "ymd" else "the month"
            raise CellError(
                cells,
                differs,
                f"may have the {'day' if order == 'dmy' else 'month'} or {rival} first. Settle it "
                "with --day-first or --month-first (day_first= in Python), or write 2024-01-31.",
            )
    if readings[order][1]:
        first, last = dates.min().year, dates.max().year
        if last - first > (_LONG_SPAN if _runs_one_way(dates) else _SHORT_SPAN):
            raise CellError(
                cells, dates == dates.min(), "leaves its century open. Write four digits."
            )
        note(f"years of two digits in column {cells.name!r} are read as {first} to {last}.")
    return dates.to_numpy()


def _clocks(cells: pd.Series, clocks: pd.Series) -> np.ndarray:
    """The time since midnight in UTC."""
    text = "1970-01-01 " + clocks.replace("", "00:00").str.normalize("NFKC").str.replace(",", ".")
    text = text.str.replace(
        r"\s*(UTC|GMT)(?=[-+]\d)", "", regex=True
    )  # dateutil would flip the sign
    if (named := text.str.contains(r"(?i)\b(?!(?:utc|gmt|am|pm)\b)[a-z]{2,}")).any():
        raise CellError(cells, named, "names a time zone. Write its offset, such as -05:00.")
    for pattern in _CLOCKS:
        moments = pd.to_datetime(text, format=pattern, utc=True, errors="coerce")
        if moments.notna().all():
            return (moments.dt.tz_localize(None) - pd.Timestamp("1970-01-01")).to_numpy()
    raise CellError(cells, moments.isna(), "has a time of day that cannot be read.")


def _respelt(cells: pd.Series) -> pd.Series:
    is_number = re.fullmatch(r"\d{4}\.\d\d?|\d{6,8}\.0|\d{12,14}", cells.iloc[0]) is not None
    for pattern, spelling in _AS_NUMBERS * is_number + _RESPELLINGS:
        if is_number or cells.head(1000).str.match(pattern).any():  # each pass is slow
            cells = cells.str.replace(pattern, spelling, regex=True)
    return cells


def _split_years(cells: pd.Series, note: Note) -> pd.Series:
    """Seasons or fiscal years such as 2001/02, which as months would all lie 13 months apart."""
    if not all(part.str.fullmatch(r"\d{4}[/-]\d\d").all() for part in (cells.head(1), cells)):
        return cells
    spellings = cells.unique()
    if len(spellings) < 2 or any((int(text[:4]) + 1) % 100 != int(text[5:]) for text in spellings):
        return cells
    note(
        f"{cells.iloc[0]!r} in column {cells.name!r} is read as a span of two years, and counts as "
        "1 January of the first. If it is a month, write it like 2001M02."
    )
    return cells.str[:4] + "-01-01"


def with_clocks(first: pd.Series, second: pd.Series) -> pd.Series:
    """A column of dates and one of times of day, in either order, as one."""
    days, clocks = sorted(
        (first, second), key=lambda cells: cells.head(100).str.match(CLOCK).mean()
    )
    if (bad := ~clocks.str.match(CLOCK)).any():
        raise CellError(clocks, bad, "is not a time of day, such as 14:30.")
    days = days.str.replace(r"[T ]0?0:00(:00(\.0+)?)?$|^(\d{8})\.0$", r"\3", regex=True)
    return (days + " " + clocks).rename(f"{days.name} {clocks.name}")


def parse_dates(cells: pd.Series, day_first: bool | None, note: Note) -> np.ndarray:
    """The cells, none of which is missing, as NumPy dates in UTC."""
    text = pa.array(_respelt(_split_years(cells, note)), pa.large_string())
    for zone in (None, "UTC"):  # ISO 8601, which is by far the quickest
        with contextlib.suppress(pa.ArrowInvalid):
            text[:100].cast(pa.timestamp("us", zone))  # to fail on all of them would be slow
            return np.asarray(text.cast(pa.timestamp("us", zone)))
    parts = pc.extract_regex(text, "(?s)" + _DAY_AND_CLOCK)
    (days, day_codes), (clocks, clock_codes) = (
        distinct(pd.Series(pd.array(pc.struct_field(parts, name), cells.dtype), cells.index))
        for name in ("day", "clock")
    )
    dates = _days(cells, days, day_first, note).astype("datetime64[us]")
    return dates[day_codes] + _clocks(cells, clocks).astype("timedelta64[us]")[clock_codes]
