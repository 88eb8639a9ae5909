"""Finding the dioxin table, and the simulated data."""

import io
import runpy
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pandas as pd
import pytest

import censspatial as cs


@pytest.fixture
def server(shared, tmp_path, monkeypatch):
    """The published file on loopback, with no other copy in sight."""
    handler = partial(SimpleHTTPRequestHandler, directory=shared("data/Missouri.rda").parent)
    monkeypatch.delenv("CENSSPATIAL_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(cs.datasets, "_data_folder", lambda: tmp_path)
    monkeypatch.setattr(cs.datasets, "user_cache_path", lambda name: tmp_path / "cache")
    with HTTPServer(("127.0.0.1", 0), handler) as running:
        monkeypatch.setattr(
            cs.datasets, "_MISSOURI_URL", f"http://127.0.0.1:{running.server_port}/Missouri.rda"
        )
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        yield running
        running.shutdown()


def stop(server):
    server.shutdown()
    server.server_close()


def test_the_download_is_the_table_and_is_cached(server, shared):
    pd.testing.assert_frame_equal(
        cs.datasets.load_missouri(), pd.read_csv(shared("data/missouri.csv")), check_dtype=False
    )
    stop(server)
    assert cs.datasets.load_missouri()["cens"].sum() == 55


def test_a_damaged_copy_is_fetched_again(server, shared, tmp_path):
    (tmp_path / "cache").mkdir()
    (cached := tmp_path / "cache" / "Missouri.rda").write_bytes(b"half a file")
    assert len(cs.datasets.load_missouri()) == 127
    assert cached.read_bytes() == shared("data/Missouri.rda").read_bytes()


def test_the_download_needs_no_cache(server, tmp_path):
    (tmp_path / "cache").touch()
    assert len(cs.datasets.load_missouri()) == 127


def test_offline_one_message_says_what_to_do(server):
    stop(server)
    with pytest.raises(FileNotFoundError, match=r"could not be downloaded.*CENSSPATIAL_DATA"):
        cs.datasets.load_missouri()


def test_another_file_fails_the_checksum(server, monkeypatch):
    monkeypatch.setattr(
        cs.datasets, "_MISSOURI_URL", f"http://127.0.0.1:{server.server_port}/missouri.csv"
    )
    with pytest.raises(FileNotFoundError, match="checksum"):
        cs.datasets.load_missouri()


def test_the_order_of_the_search(server, shared, tmp_path, monkeypatch):
    (tmp_path / "missouri.csv").write_text("xcoord,ycoord,TCDD,transect,cens\n1,2,3,4,0\n")
    assert len(cs.datasets.load_missouri()) == 1
    monkeypatch.setenv("CENSSPATIAL_DATA", str(shared("data/missouri.csv").parent))
    assert len(cs.datasets.load_missouri()) == 127


def test_the_demo_sheet_comes_from_its_simulator(request):
    made = runpy.run_path(str(request.config.rootpath / "data" / "simulate_lab_sheet.py"))[
        "lab_sheet"
    ]()
    assert made.startswith("Simulated")
    assert pd.read_csv(io.StringIO(made)).equals(pd.read_csv(cs.datasets.demo_path()))
