"""Output that every command shares: consoles, notices and JSON."""

import contextlib
import json
import sys
from collections.abc import Callable, Iterator
from typing import Any

from rich.console import Console

from coplayer.support.progress import messages

# Names and paths are the user's text, so nothing is read as markup.
output = Console(markup=False, emoji=False, highlight=False)


def printable(text: str) -> str:
    """`text` without the control characters that could steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


@contextlib.contextmanager
def json_output(is_wanted: bool) -> Iterator[Callable[[dict[str, Any]], None]]:
    """Yields the function that prints the result. Meanwhile, what a user's game prints goes to standard error."""
    stdout = sys.stdout
    with contextlib.redirect_stdout(sys.stderr if is_wanted else stdout):
        yield lambda result: print(json.dumps(result, allow_nan=False), file=stdout)


@contextlib.contextmanager
def resumable() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        messages.print("Stopped. The same command goes on from here.")
        raise


@contextlib.contextmanager
def compile_notice() -> Iterator[None]:
    """Say why the first run is slow, as soon as something turns out not to be in the disk cache."""
    from numba.core import event

    said = False

    def say(_: object, __: object) -> None:
        nonlocal said
        if not said:
            said = True
            messages.print("Compiling for this machine. This takes about 20 seconds, and happens once.", style="dim")

    listener = type("Notice", (event.Listener,), {"on_start": say, "on_end": lambda *_: None})()
    with event.install_listener("numba:compile", listener):
        yield
