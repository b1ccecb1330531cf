"""A date as a place among the days that occur, and a time of day, both by the column's own clock."""

import math

import numpy as np
import pandas as pd
import scipy  # whose `stats` is slow to import, and loads on first use
import torch
from torch import Tensor, nn

from inbounds.domain.columns import Column
from inbounds.domain.encodings.marginals import locate
from inbounds.domain.structure.relations import SURE

DAY = 86_400
MOST_DAYS = 100_000
LEAST_DAYS = 2
LEAST_NUMBERED_DAYS = 8  # fewer numbers may look like dates by chance
FIRST_YYYYMMDD, LAST_YYYYMMDD = 18_000_000, 22_000_000
CLOCKS_CHANGE = 2.5 * 3_600  # the time of day from which a day's own offset holds
_FEATURES = {
    "certain days of the month": lambda days: days.day,
    "month ends": lambda days: days.days_in_month - days.day,
    "certain months": lambda days: days.month,
    "certain weekdays": lambda days: days.day_of_week,
}


class Calendar(nn.Module):
    """`days` (2, D): each day's value at midnight, and the same by the offset that it has at noon."""

    days: Tensor
    hours: Tensor  # (2,) the earliest and latest time of day

    def __init__(self, tensors: dict[str, Tensor]) -> None:
        super().__init__()
        self.register_buffer("days", tensors["days"])
        self.register_buffer("hours", tensors["hours"])

    def split(self, values: Tensor) -> tuple[Tensor, Tensor]:
        day = locate(self.days[:1], torch.where(values.isnan(), 0, values)[None])[0]
        early, late = values - self.days[0][day], values - self.days[1][day]
        return day + 0 * values, torch.where(early < CLOCKS_CHANGE, early, late)

    def join(self, day: Tensor, time: Tensor) -> Tensor:
        at = (
            torch.where(day.isnan(), 0, day)
            .detach()
            .round()
            .clamp(0, self.days.shape[1] - 2)
            .long()
        )
        start = torch.where(time < CLOCKS_CHANGE, self.days[0][at], self.days[1][at])
        pace = (self.days[0, -1] - self.days[0, 0]) / self.days.shape[1]  # for gradients alone
        return start + time + (day - day.detach()) * pace

    def allows(self, values: Tensor) -> Tensor:
        time = self.split(values)[1]
        return ~((time < self.hours[0] - 1e-3) | (time > self.hours[1] + 1e-3))


def _wall_clock(column: Column, values: np.ndarray) -> pd.DatetimeIndex | None:
    if column.kind == "date":
        moments = pd.to_datetime(np.round(values * 1e6).astype(np.int64), unit="us", utc=True)
        return moments.tz_convert(column.time_zone()).tz_localize(None)
    if (
        column.kind != "number"
        or values.min() < FIRST_YYYYMMDD
        or values.max() > LAST_YYYYMMDD
        or (values % 1).any()
    ):
        return None
    days = pd.to_datetime(values.astype(np.int64).astype(str), format="%Y%m%d", errors="coerce")
    return None if days.hasnans or len(days.unique()) < LEAST_NUMBERED_DAYS else days


def _values(column: Column, days: pd.DatetimeIndex, hour: int) -> np.ndarray:
    if column.kind == "number":
        return (days.year * 10_000 + days.month * 100 + days.day).to_numpy(float)
    first = np.ones(len(days), bool)
    local = (days + pd.Timedelta(hours=hour)).tz_localize(
        column.time_zone() or "UTC", first, "shift_forward"
    )
    return local.as_unit("s").asi8 - 3_600.0 * hour


def find_calendar(column: Column, values: np.ndarray) -> tuple[Calendar, list[str]] | None:
    """The column's calendar and what is special about it, if anything is."""
    values = values[~np.isnan(values)]
    if len(values) < LEAST_DAYS or (wall := _wall_clock(column, values)) is None:
        return None
    seen = wall.normalize()
    if not LEAST_DAYS <= (seen.max() - seen.min()).days < MOST_DAYS:
        return None
    days = pd.date_range(seen.min(), seen.max())
    special = ["dates written as numbers"] if column.kind == "number" else []
    for name, feature in _FEATURES.items():
        kept, kinds = np.isin(feature(days), feature(seen)), len(set(feature(days)))
        ways = math.log(math.comb(kinds, len(set(feature(days[kept])))))
        if -len(values) * np.log(kept.mean()) > SURE + ways:
            days, special = days[kept], [*special, name]
    times = (wall - seen).total_seconds().to_numpy()
    if np.ptp(times) and scipy.stats.kstest(times / DAY, "uniform").pvalue < math.exp(-SURE):
        special.append("certain times of day")
    elif not np.ptp(times) and column.time_zone():
        special.append("one time of day")
    if not special:
        return None
    table = np.stack([_values(column, days, hour) for hour in (0, 12)])
    table = np.column_stack([table, table[:, -1] + DAY])  # an end for the last day
    hours = [times.min(), times.max()]
    return Calendar(
        {"days": torch.tensor(table), "hours": torch.tensor(hours, dtype=torch.float64)}
    ), special
