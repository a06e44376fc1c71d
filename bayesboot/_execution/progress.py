"""A progress bar that appears only once a run proves long."""

import sys
import time
from typing import Any

_QUIET_SECONDS = 1.0


class Progress:
    """Plain text on standard error, which terminals and notebooks both show without widgets."""

    def __init__(self, total: int, unit: str, enabled: bool) -> None:
        self._total, self._unit, self._enabled = total, unit, enabled
        self._done, self._began = 0, time.monotonic()
        self._bar: Any = None

    def advance(self, count: int) -> None:
        """Count finished work, or with 0 let time pass."""
        self._done += count
        if self._bar is not None:
            self._bar.update(count)
        elif self._enabled and time.monotonic() - self._began > _QUIET_SECONDS:
            from tqdm.std import tqdm

            self._bar = tqdm(
                desc="bayesboot",
                total=self._total,
                initial=self._done,
                unit=f" {self._unit}",
                file=sys.stderr,
                mininterval=0.25,
            )

    def close(self) -> None:
        """Finish the line."""
        if self._bar is not None:
            self._bar.close()
