import warnings
from dataclasses import replace

import pytest

from bayes_bm.errors import BayesBMWarning, SpecError
from bayes_bm.studies.checkpoint import Batch, Checkpoint
from bayes_bm.studies.table1 import TABLE1

BATCHES = [Batch(i, [0], [[{"x": 0.1 + i}]], 1.0) for i in range(3)]


@pytest.fixture
def path(tmp_path):
    checkpoint = Checkpoint(tmp_path / "table1.checkpoint", TABLE1, 1)
    for batch in BATCHES[:2]:
        checkpoint.add(batch)
    return checkpoint.path


def test_a_cut_at_any_byte_of_a_batch_leaves_a_file_that_can_grow(path):
    whole = path.read_bytes()
    start = whole.rindex(b"\n", 0, -1)
    for cut in range(start, len(whole)):
        path.write_bytes(whole[:cut])
        with warnings.catch_warnings(action="ignore"):
            Checkpoint(path, TABLE1, 1).add(BATCHES[2])
        with warnings.catch_warnings(action="error"):
            done = Checkpoint(path, TABLE1, 1).done
        kept = BATCHES if cut == len(whole) - 1 else BATCHES[::2]
        assert done == {(each.setting, 0): each.rows[0] for each in kept}


def test_a_changed_digit_is_noticed(path):
    path.write_bytes(path.read_bytes().replace(b'"x": 0.1', b'"x": 0.7'))
    with pytest.warns(BayesBMWarning, match="damaged"):
        assert list(Checkpoint(path, TABLE1, 1).done) == [(1, 0)]


@pytest.mark.parametrize(
    ("change", "message"),
    [({"settings": TABLE1.settings[1:]}, "another setting"), ({"design": "?"}, "another design")],
)
def test_other_settings_are_refused(path, change, message):
    with pytest.raises(SpecError, match=message):
        Checkpoint(path, replace(TABLE1, **change), 1)


@pytest.mark.parametrize("content", [b"my notes\n", b"[1]\n", b"{}\n", b"\xff\xfe\x00", b"\n"])
def test_a_foreign_file_is_kept(path, content):
    path.write_bytes(content)
    with pytest.raises(SpecError, match="not a study's checkpoint"):
        Checkpoint(path, TABLE1, 1)
    assert path.read_bytes() == content
