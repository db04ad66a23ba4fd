"""Progress bars, and the notice of a compilation, on standard error."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

# (name of a stage, number of steps) -> a function to call after each step
Announce = Callable[[str, int], Callable[[], object]]


_NOTICE = "compiling for this model..."
_announced = _shown = False


def announce_compilation() -> None:
    """From now on, say on a terminal when a program is being compiled."""
    global _announced
    _announced = sys.stderr is not None and sys.stderr.isatty()


def begin_compiling() -> None:
    global _shown
    if _announced and not _shown:
        _shown = True
        print(_NOTICE, end="\r", file=sys.stderr, flush=True)


def end_compiling() -> None:
    global _shown
    if _shown:
        _shown = False
        print(" " * len(_NOTICE), end="\r", file=sys.stderr, flush=True)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    begin_compiling()
    try:
        yield
    finally:
        end_compiling()


@contextlib.contextmanager
def _in_place_of_notice(bar: Any) -> Iterator[Any]:
    global _announced
    before, _announced = _announced, False
    try:
        with bar:
            yield bar
    finally:
        _announced = before


def silent(stage: str, steps: int) -> Callable[[], object]:
    """An `Announce` that shows nothing."""
    return _HiddenBar().update


class _HiddenBar:
    """Stands in for a disabled tqdm, which would still cost an import and a thread."""

    def update(self, *_: object, **__: object) -> None: ...

    reset = set_description = update


def progress_bar(show: bool | None, **style: Any) -> contextlib.AbstractContextManager[Any]:
    """A tqdm bar with this `style`. If `show` is None, it appears in a terminal or a notebook."""
    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (interactive if show is None else show):
        return contextlib.nullcontext(_HiddenBar())
    from tqdm import tqdm

    timing: dict[str, Any] = {"delay": 0 if show else 1, "mininterval": 0.2 if interactive else 10}
    return _in_place_of_notice(tqdm(**timing | style))


@contextlib.contextmanager
def stages(show: bool | None) -> Iterator[Announce]:
    """One bar that starts again for each stage of a computation."""
    layout = "{l_bar}{bar}| {n_fmt}/{total_fmt}"
    style = {"desc": "compiling", "total": 1, "delay": 0, "leave": False, "bar_format": layout}
    with progress_bar(show, **style) as bar:

        def announce(stage: str, steps: int) -> Callable[[], object]:
            bar.set_description(stage, refresh=False)
            bar.reset(max(steps, 1))
            return bar.update

        yield announce
