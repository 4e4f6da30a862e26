"""Users' names are printed as they are: never as markup, nor as commands to the terminal."""

from rich.console import Console

_CONTROLS = dict.fromkeys([*range(32), *range(127, 160)], "?")


def plain(text: str) -> str:
    """Replace the control characters that would command a terminal with question marks."""
    return text.translate(_CONTROLS)


def terminal(stderr: bool = False) -> Console:
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)
