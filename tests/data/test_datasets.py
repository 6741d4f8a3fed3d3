import hashlib
import http.server
import threading
from types import SimpleNamespace

import pytest

from bayes_bm.data import datasets
from bayes_bm.errors import BayesBMWarning, DataError

CONTENT = b"PolicyNum,Year,Freq\n1,2006,3\n"
PUBLISHED_SHA256 = datasets._LGPIF.sha256


@pytest.fixture(autouse=True)
def source(tmp_path, monkeypatch):
    """A loopback server in place of the public source, and an empty cache."""
    state = SimpleNamespace(body=CONTENT, status=200, requests=0, cache=tmp_path / "cache")

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            state.requests += 1
            self.send_response(state.status)
            self.end_headers()
            self.wfile.write(state.body)

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        url, sha256 = (
            f"http://127.0.0.1:{server.server_port}/a.csv",
            hashlib.sha256(CONTENT).hexdigest(),
        )
        monkeypatch.setattr(datasets, "_LGPIF", datasets._LGPIF._replace(url=url, sha256=sha256))
        monkeypatch.setattr(datasets.platformdirs, "user_cache_path", lambda *_, **__: state.cache)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        for name in ("BAYES_BM_LGPIF", "BAYES_BM_DATA"):
            monkeypatch.delenv(name, raising=False)
        yield state
        server.shutdown()


def test_one_download_then_the_cache_unless_it_is_damaged(source):
    assert datasets.lgpif()["Freq"].tolist() == datasets.lgpif()["Freq"].tolist() == [3]
    assert source.requests == 1
    (source.cache / "lgpif.csv").write_bytes(CONTENT[:-2])
    assert datasets.lgpif()["Freq"].tolist() == [3]
    assert source.requests == 2


@pytest.mark.parametrize(
    ("status", "body", "message"), [(404, b"", "Cannot download"), (200, CONTENT[:-1], "SHA-256")]
)
def test_a_bad_download_is_refused_and_not_kept(source, status, body, message):
    source.status, source.body = status, body
    with pytest.raises(DataError, match=f"{message}.*BAYES_BM_LGPIF"):
        datasets.lgpif()
    assert not source.cache.exists()


def test_an_unwritable_cache_only_warns(source):
    source.cache.touch()
    with pytest.warns(BayesBMWarning, match="could not be cached"):
        assert len(datasets.lgpif()) == 1


def test_local_copies_in_order_of_precedence(source, tmp_path, monkeypatch):
    for count, name in enumerate(["lgpif.csv", "variable.csv", "argument.csv"]):
        (tmp_path / name).write_text(f"PolicyNum,Year,Freq\n1,2006,{count}\n")

    def count_in(*path):
        with pytest.warns(BayesBMWarning, match="differs from the published"):
            return datasets.lgpif(*path)["Freq"][0]

    monkeypatch.setenv("BAYES_BM_DATA", str(tmp_path))
    assert count_in() == 0
    monkeypatch.setenv("BAYES_BM_LGPIF", str(tmp_path / "variable.csv"))
    assert (count_in(), count_in(tmp_path / "argument.csv")) == (1, 2)
    with pytest.raises(DataError, match=r"Cannot read .*absent\.csv"):
        datasets.lgpif(tmp_path / "absent.csv")
    assert source.requests == 0


@pytest.mark.filterwarnings("error::bayes_bm.errors.BayesBMWarning")
def test_the_real_file_has_the_recorded_hash(source, real_data, monkeypatch):
    monkeypatch.setattr(datasets, "_LGPIF", datasets._LGPIF._replace(sha256=PUBLISHED_SHA256))
    source.body = (real_data / "lgpif.csv").read_bytes()
    assert datasets.lgpif().shape == datasets.lgpif(real_data / "lgpif.csv").shape == (5639, 23)
