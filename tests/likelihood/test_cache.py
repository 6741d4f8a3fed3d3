import numpy as np
import pytest
from numba import config

from bayes_bm.likelihood.lanes import compiled


def fresh():
    def twice(x):
        return 2 * x

    return compiled(twice)


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda x: x[: len(x) // 2], lambda x: bytes(len(x))])
def test_a_damaged_file_is_compiled_again_and_replaced(ending, damage, tmp_path, monkeypatch):
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))
    fresh()(np.float64(1))
    (path,) = tmp_path.rglob(f"*.{ending}")
    path.write_bytes(damage(path.read_bytes()))
    assert fresh()(np.float64(2)) == 4
    assert (again := fresh())(np.float64(3)) == 6
    assert sum(again.stats.cache_hits.values()) == 1
