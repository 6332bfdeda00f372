"""Dates and times, as days since 1970-01-01 UTC. A time without a zone is taken as UTC."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta

import numpy as np

DAY, EPOCH = np.timedelta64(1, "D"), np.datetime64(0, "D")

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_MONTH = rf"(?P<month>{_MONTHS})(?:r?uary|ch|il|e|y|ust|t|t?ember|ober)?"
_TIME = r"(?:[T :](?P<time>.+?))?(?: UTC)?"
_CLEAR = [
    re.compile(form + _TIME, re.IGNORECASE)
    for form in (
        r"(?P<year>\d{4})([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)",
        r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4})",
        rf"(?P<day>\d\d?)([- ]?){_MONTH}\2(?P<year>\d{{4}})",  # SAS and Stata write 01JAN2024
        rf"{_MONTH} (?P<day>\d\d?),? (?P<year>\d{{4}})",
    )
]
# What is surely a date or a time, but is not read: 01/02/2024 has two meanings.
UNCLEAR = re.compile(
    r"(\d\d?([-/.])\d\d?\2|\d\d?\.?[-/ ]?[^\W\d]{3,9}\.?[-/ ]?|[^\W\d]{3,9}\.? \d\d?,? )"
    r"\d\d(\d\d)?([T:]\d.+|,? .+)?|\d{4}(\D)\d\d?\D\d\d?\D.*|(.*\D)?\d\d?:\d\d(:\d.*| ?[AP]M)?"
)


def days_of(moment: date | np.datetime64) -> float:
    if isinstance(moment, datetime):
        since = moment.replace(tzinfo=moment.tzinfo or UTC) - datetime(1970, 1, 1, tzinfo=UTC)
        return since / timedelta(days=1)
    return float((np.datetime64(moment) - EPOCH) / DAY)


def parse(text: str) -> float | None:
    """The days of a date that can be read in one way only, or else None."""
    for match in filter(None, (form.fullmatch(text) for form in _CLEAR)):
        month = match["month"] if match["month"].isdigit() else None
        month = month or str(_MONTHS.find(match["month"].lower()) // 4 + 1)
        time = re.sub(r"^(?=\d:)", "0", match["time"] or "00:00")
        with suppress(ValueError):
            written = f"{match['year']}-{month:0>2}-{match['day']:0>2} {time}"
            return days_of(datetime.fromisoformat(written))
    return None


def label(days: float) -> str:
    """A date as the name of a level, to the millisecond. NaN has none."""
    moment = "" if np.isnan(days) else str(np.datetime64(round(days * 86_400_000), "ms"))
    return (moment + "000").removesuffix(".000000").removesuffix("T00:00:00")
