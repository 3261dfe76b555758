"""The two clocks. Call them as `clock.monotonic()`, so that a test can replace them.

Every decision uses the monotonic one. The wall clock only labels samples and records.
"""

import time
from collections.abc import Callable

monotonic: Callable[[], float] = time.monotonic
wall: Callable[[], float] = time.time
