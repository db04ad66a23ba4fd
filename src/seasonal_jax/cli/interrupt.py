"""Ctrl-C ends the command at once, with status 130.

A `KeyboardInterrupt` would not do: it is lost inside a finaliser, and a normal exit crashes while
XLA's threads still compile. Files are written atomically, so nothing needs an orderly end.
"""

import contextlib
import os
import signal
import socket
import threading

from seasonal_jax.files import remove_scratch

STATUS = 130
_ending = threading.RLock()


def exit_on_interrupt() -> None:
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:  # as for a job in the background
        return
    signal.signal(signal.SIGINT, _end)
    # A handler runs only between the main thread's calls, and a compiled call may take minutes.
    with contextlib.suppress(OSError):
        reader, writer = socket.socketpair()
        writer.setblocking(False)
        signal.set_wakeup_fd(writer.detach(), warn_on_full_buffer=False)
        threading.Thread(target=_watch, args=(reader,), daemon=True).start()


def _watch(reader: socket.socket) -> None:
    while received := reader.recv(64):
        if signal.SIGINT in received:
            _end()


def _end(*_: object) -> None:
    with _ending:
        try:
            remove_scratch()
            os.write(2, b"\nerror: interrupted\n")
        finally:
            os._exit(STATUS)
