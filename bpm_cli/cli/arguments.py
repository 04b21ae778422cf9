"""What a Unix shell does to a command's paths, for Windows, whose shells leave it to the program.

Typer's own expansion is switched off, because it takes the `~` of `--zi "~ 1"` for the home folder.
"""

import glob
import os


def expanded_paths(arguments: list[str]) -> list[str]:
    """With the home folder for a `~` that a slash follows, and the matching files for a pattern that has any."""
    expanded = []
    for argument in arguments:
        if argument.startswith(("~/", "~\\")):
            argument = os.path.expanduser(argument)  # noqa: PTH111
        matches = sorted(glob.glob(argument)) if "*" in argument or "?" in argument else []  # noqa: PTH207
        expanded += matches or [argument]
    return expanded
