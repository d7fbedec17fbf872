"""netCDF4 catches every exception in places, and so can swallow a Ctrl-C or the one SIGTERM of a scheduler."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any


@contextlib.contextmanager
def remembered() -> Iterator[Callable[[], None]]:
    """Gives a function that raises again what a signal's handler has raised."""
    raised: list[BaseException] = []
    is_main = threading.current_thread() is threading.main_thread()
    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if is_main and hasattr(signal, name)]
    handlers: dict[int, Any] = {number: found for number in numbers if callable(found := signal.getsignal(number))}

    def handle(number: int, frame: object) -> None:
        try:
            handlers[number](number, frame)
        except BaseException as error:
            raised.append(error)
            raise

    def check() -> None:
        if raised:
            raise raised[0]

    try:
        for number in handlers:
            signal.signal(number, handle)
        yield check
        check()
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
