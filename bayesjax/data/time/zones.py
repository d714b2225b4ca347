"""Times with a zone are matched by the instant, on the clock that the data keep."""

import datetime
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from bayesjax.data.time.dates import as_time, with_zone


def zone_of(labels: Sequence[Any]) -> str | None:
    """The name of the labels' zone, or else the last one's offset, such as +01:00."""
    times = [own for own in map(with_zone, labels) if getattr(own, "tz", None) is not None]
    if not times:
        return None
    last = max(times)
    name = getattr(last.tz, "key", None) or getattr(last.tz, "zone", None)
    return name or last.replace(microsecond=0, nanosecond=0).isoformat()[-6:]


def on_clock_of(time: Any, zone: str, usual: datetime.time | None) -> Any:
    """Without its zone. One at the `usual` time of day of daily data is meant as its own date."""
    if getattr(time, "tz", None) is None:
        return time
    return (time if time.time() == usual else time.tz_convert(zone)).tz_localize(None)


def on_even_clock(time: Any, first: pd.Timestamp, zone: str) -> Any:
    """As a clock would show it that was never changed after the data's `first` time."""
    if not isinstance(time, pd.Timestamp):
        return time
    return first + (instant(time, zone) - instant(first, zone))


def from_even_clock(time: pd.Timestamp, first: pd.Timestamp, zone: str) -> pd.Timestamp:
    """The inverse. After a change of clocks it keeps its zone, since an hour may come twice."""
    local = instant(first, zone) + (time - first)
    return time if local.tz_localize(None) == time else local


def instant(time: pd.Timestamp, zone: str) -> pd.Timestamp:
    """In the zone, which a time without one is taken to be in."""
    if time.tz is not None:
        return time.tz_convert(zone)
    return time.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")


def repeated_hour_hint(repeated: Iterable[Any]) -> str:
    """A sentence for duplicate times that all lie where clocks are put back, or nothing."""
    times = [as_time(label) for label in repeated]
    if not all(
        isinstance(t, pd.Timestamp) and t.day_of_week == 6 and 0 < t.hour < 4 for t in times
    ):
        return ""
    return (
        " If the clocks were put back then, write the times with their offsets, as in "
        "2021-10-31 02:00+02:00, or give them a zone with tz_localize(zone, ambiguous='infer')."
    )
