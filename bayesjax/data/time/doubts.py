"""The name by which `panel` imports this check."""

from bayesjax.data.time.strays import check_stray_times

__all__ = ["check_stray_times"]
