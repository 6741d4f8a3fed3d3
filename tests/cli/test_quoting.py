import re
import shlex
import subprocess

import pytest

from bayes_bm.cli.quoting import command_text


def in_bash(line):
    done = subprocess.run(["bash", "-c", f"printf '%s\\0' {line}"], capture_output=True, text=True)
    return done.stdout.split("\0")[:-1]


@pytest.mark.parametrize("word", ["a + (1 | b)", "it's", r"C:\My files\a.csv", "a&b", "x,y", "Nb*"])
def test_most_commands_are_one_line_in_the_quotes_that_every_shell_takes(word):
    line = command_text(["bayes-bm", "--formula", word])
    assert line == f'bayes-bm --formula "{word}"'
    assert in_bash(line) == ["bayes-bm", "--formula", word]


@pytest.mark.parametrize(
    ("word", "powershell", "cmd"),
    [
        ("`car age` + $x", "'`car age` + $x'", '"`car age` + $x"'),
        ("it's 5%", "'it''s 5%'", '^"it\'s 5^%^"'),
        ('C(a, "b")', "'C(a, \"b\")'", r'^"C^(a, \^"b\^"^)^"'),
        ("my out\\", "'my out\\'", r'"my out\\"'),
    ],
)
def test_any_other_is_given_for_each_shell(word, powershell, cmd):
    lines = re.findall("(?m)^run (.*)", command_text(["run", word]))
    assert lines == [shlex.quote(word), powershell, cmd]
    assert in_bash(lines[0]) == [word]
