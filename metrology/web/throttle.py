"""A limit on password guesses."""

import math
import threading
import time
from collections.abc import Callable

from fastapi import HTTPException

WINDOW_SECONDS = 900
MOST_FOR_A_NAME = 5
MOST_FOR_AN_ADDRESS = 30


class Throttle:
    """Counts by address, so that nobody can lock a colleague out from another computer."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._attempts: list[tuple[float, str, str]] = []
        self._lock = threading.Lock()

    def attempt(self, address: str, name: str) -> None:
        """Counted before the password is checked, so that parallel guesses count too."""
        with self._lock:
            now = self._clock()
            self._attempts = [each for each in self._attempts if each[0] > now - WINDOW_SECONDS]
            from_here = [each for each in self._attempts if each[1] == address]
            for_name = [each for each in from_here if each[2] == name]
            for made, most in ((for_name, MOST_FOR_A_NAME), (from_here, MOST_FOR_AN_ADDRESS)):
                if len(made) >= most:
                    wait = math.ceil(made[0][0] + WINDOW_SECONDS - now)
                    message = f"too many wrong passwords; try again in {math.ceil(wait / 60)} min"
                    raise HTTPException(429, message, headers={"Retry-After": str(wait)})
            self._attempts.append((now, address, name))

    def succeeded(self, address: str, name: str) -> None:
        with self._lock:
            self._attempts = [each for each in self._attempts if each[1:] != (address, name)]
