"""Making every Ctrl-C count."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_RESEND_SECONDS = 0.1  # time to leave the hook, which would drop the interrupt too


@contextmanager
def interrupts_kept() -> Iterator[None]:
    """Send again a Ctrl-C that lands in a finaliser, such as a file lock's: Python would print it and carry on."""
    usual = sys.unraisablehook
    resends: list[threading.Timer] = []

    def hook(dropped: "sys.UnraisableHookArgs") -> None:
        if issubclass(dropped.exc_type, KeyboardInterrupt):
            resends.append(threading.Timer(_RESEND_SECONDS, os.kill, (os.getpid(), signal.SIGINT)))
            resends[-1].start()
        else:
            usual(dropped)

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = usual
        for resend in resends:
            resend.cancel()
