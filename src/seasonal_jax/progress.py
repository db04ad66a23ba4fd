"""A progress bar with the time left, on standard error."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(total: int, done: int, show: bool | None) -> Iterator[Callable[[int], None]]:
    """Yield a function that counts finished points. By default only a person sees the bar."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if show is None else show):
        yield lambda _: None
        return
    from tqdm import tqdm

    lock = threading.Lock()
    with tqdm(
        total=total,
        initial=done,
        desc="sweep",
        unit=" points",
        unit_scale=total >= 1000,
        smoothing=0.05,
        delay=0 if show else 1,
        mininterval=0.2 if watched else 10,
    ) as bar:

        def advance(points: int) -> None:
            with lock:
                bar.update(points)

        yield advance


# (what is being done, how many pieces) -> a function to call as each piece ends
Announce = Callable[[str, int], Callable[[], object]]


@contextlib.contextmanager
def stages(show: bool | None) -> Iterator[Announce]:
    """With None, the bar shows in a terminal or a notebook."""
    from tqdm import tqdm

    if show is None:
        show = sys.stderr.isatty() or "ipykernel" in sys.modules
    layout = "{l_bar}{bar}| {n_fmt}/{total_fmt}"
    with tqdm(desc="compiling", total=1, disable=not show, leave=False, bar_format=layout) as bar:

        def announce(what: str, pieces: int) -> Callable[[], object]:
            bar.set_description(what, refresh=False)
            bar.reset(max(pieces, 1))
            return bar.update

        yield announce
