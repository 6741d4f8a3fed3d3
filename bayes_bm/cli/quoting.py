"""A command as text that can be pasted into a shell."""

import re
import shlex
from collections.abc import Sequence

_PLAIN = re.compile(r"(?!-[^-]*\.)[A-Za-z0-9_./:+=-]+")
# Within double quotes, some shell still acts on each of these.
_ACTIVE = re.compile(r'["$`%!“”„\n]|\\\\|\\$|^$')


def command_text(words: Sequence[str]) -> str:
    """Return one line that every shell reads alike, or failing that a line for each.

    Examples
    --------
    >>> command_text(["bayes-bm", "--formula", "age + (1 | zone)"])
    'bayes-bm --formula "age + (1 | zone)"'
    """
    if not any(_ACTIVE.search(word) for word in words):
        return " ".join(word if _PLAIN.fullmatch(word) else f'"{word}"' for word in words)
    shells = {"Linux and macOS": shlex.quote, "PowerShell": _powershell, "Command Prompt": _cmd}
    return "\n\n".join(
        f"In {name}:\n" + " ".join(x if _PLAIN.fullmatch(x) else quoted(x) for x in words)
        for name, quoted in shells.items()
    )


def _powershell(word: str) -> str:
    return "'" + re.sub("['‘’‚‛]", lambda found: 2 * found[0], word) + "'"


def _cmd(word: str) -> str:
    """Quote for the program's own parser, and then hide from cmd what it would act on."""
    quoted = '"' + re.sub(r'(\\*)("|\Z)', lambda x: 2 * x[1] + '\\"' * len(x[2]), word) + '"'
    return re.sub(r'[()%!^"<>&|]', r"^\g<0>", quoted) if re.search('["%!]', word) else quoted
