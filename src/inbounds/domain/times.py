"""Dates and times in the forms that tables hold them, as seconds and back."""

import datetime
import re
import zoneinfo
from typing import Any

import numpy as np
import pandas as pd

ISO = re.compile(r"\d{4}-\d\d-\d\d(?:([T ])\d\d:\d\d(:\d\d(\.\d{1,6})?)?(Z|[+-]\d\d:?\d\d)?)?")
CLOCK = re.compile(r"([01]?\d|2[0-3])(?:(:)[0-5]\d(:[0-5]\d)?|(\.)[0-5]\d(\.[0-5]\d))")
OFFSET = "%:z"


def zone_name(zone: Any) -> str:
    """A name that pandas reads back as `zone`."""
    if file := getattr(zone, "_filename", None):  # dateutil's, which prints as no such name
        return "dateutil/" + file.rpartition("zoneinfo/")[2]
    if type(zone).__name__ in ("tzutc", "tzoffset", "_FixedOffset") or isinstance(
        zone, datetime.timezone
    ):
        return str(datetime.timezone(zone.utcoffset(None)))
    return str(zone)


def likely_zone(moments: pd.Series) -> str:
    """A zone that gives all of these dates their offsets, as summer time does; or else UTC."""
    stamps = [pd.Timestamp(each) for each in moments.dropna().unique()[:2_000]]
    if any(each.tz is None for each in stamps):
        return "UTC"
    if len({each.utcoffset() for each in stamps}) == 1:
        return str(datetime.timezone(stamps[0].utcoffset()))
    for name in sorted(zoneinfo.available_timezones()):
        zone = zoneinfo.ZoneInfo(name)
        if "/" in name and all(
            each.tz_convert(zone).utcoffset() == each.utcoffset() for each in stamps
        ):
            return name
    return "UTC"


def iso_form(texts: pd.Series) -> tuple[str, str] | None:
    """The format and zone of texts that are all ISO dates."""
    if not texts.str.fullmatch(ISO).all():
        return None
    if pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True).hasnans:
        return None
    gap, seconds, fraction, offset = ISO.fullmatch(max(texts, key=len)).groups()  # type: ignore[union-attr]
    form = "%Y-%m-%d" + (f"{gap}%H:%M" if gap else "") + (":%S" if seconds else "")
    form += f".%{len(fraction) - 1}f" if fraction else ""
    zone = likely_zone(texts) if offset else ""
    if offset:
        form += "Z" if (offset, zone) == ("Z", "UTC") else OFFSET
    return form, zone


def clock_form(texts: pd.Series) -> str | None:
    """The format of texts that are all times of day."""
    if not texts.str.fullmatch(CLOCK).all():
        return None
    longest = max(texts, key=len)
    parts = ["%H", "%M", "%S"] if len(longest) > len("HH:MM") else ["%H", "%M"]
    return ("." if "." in longest else ":").join(parts)


def date_seconds(cells: pd.Series, zone: Any) -> pd.Series:
    """Seconds since 1970. Dates with no offset of their own are in `zone`."""
    if isinstance(cells.dtype, pd.PeriodDtype):
        cells = cells.dt.start_time
    elif not pd.api.types.is_datetime64_any_dtype(cells):
        cells = cells.astype(object).map(lambda x: x.start_time if isinstance(x, pd.Period) else x)
        first = cells.dropna().head(1).tolist()
        form = (
            "ISO8601" if first and isinstance(first[0], str) and ISO.fullmatch(first[0]) else None
        )
        cells = pd.to_datetime(cells, format=form, utc=bool(first and pd.Timestamp(first[0]).tz))
    if cells.dt.tz is None:
        cells = cells.dt.tz_localize(zone or "UTC")
    return (cells.dt.tz_convert(None) - np.datetime64(0, "s")).dt.total_seconds()


def span_seconds(cells: pd.Series) -> pd.Series:
    """Of durations, or since midnight."""

    def plain(cell: Any) -> Any:
        if isinstance(cell, str) and CLOCK.fullmatch(cell):
            return cell.replace(".", ":") + (":00" if len(cell) <= len("HH:MM") else "")
        return cell.replace(tzinfo=None).isoformat() if isinstance(cell, datetime.time) else cell

    return pd.to_timedelta(
        cells if cells.dtype.kind == "m" else cells.astype(object).map(plain)
    ).dt.total_seconds()


def as_text(dates: pd.Series, form: str) -> pd.Series:
    """`strftime`, which in this `form` also knows %3f for three decimals, and `OFFSET`."""
    digits = re.search(r"%(\d)f", form)
    texts = dates.dt.strftime(re.sub(r"%\df", "%f", form).replace(OFFSET, "%z"))
    if digits:
        texts = texts.str.replace(rf"(\.\d{{{digits[1]}}})\d*", r"\1", regex=True)
    return texts.str.replace(r"(\d\d)$", r":\1", regex=True) if OFFSET in form else texts
