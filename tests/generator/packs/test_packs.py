"""Fetching packs, from a mirror at 127.0.0.1 and a stand-in for apt."""

import errno
import hashlib
import http.client
import http.server
import io
import itertools
import os
import ssl
import subprocess
import sys
import tarfile
import threading
import zipfile

import imagecodecs
import numpy as np
import pytest

from bokehbench.base import download
from bokehbench.generator import packs
from bokehbench.generator.packs import archives, fetch
from helpers import refused, run

PICTURE = np.random.default_rng(0).bytes(200_000)
POOL = "/debian/pool/main/w/walls/walls_1_all.deb"


def library():
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in ("chair/chair.obj", "chair/chair.mtl", "table/table.obj"):
            archive.writestr(name, name)
    return stream.getvalue()


def deb(picture=PICTURE, compression="xz"):
    with tarfile.open(fileobj=(data := io.BytesIO()), mode="w:xz" if compression == "xz" else "w") as archive:
        for name, content in {"./usr/a.png": picture, "../escaped.png": picture, "./usr/b.sh3f": library()}.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    body = data.getvalue() if compression == "xz" else bytes(imagecodecs.zstd_encode(data.getvalue()))
    return b"!<arch>\n" + f"{'data.tar.' + compression:<48}{len(body):<10}`\n".encode() + body


@pytest.fixture(autouse=True)
def pack(tmp_path, monkeypatch):
    """Return a pack of one picture and one model, on a system with no apt."""
    first, model = packs.listing("photos")[0], archives.folder_of(library(), "chair/chair.obj")
    items = tuple(
        first.model_copy(
            update={"package": "walls", "version": "1", "sha256": hashlib.sha256(content).hexdigest()} | own
        )
        for content, own in (
            (PICTURE, {"path": "usr/a.png"}),
            (model, {"path": "usr/b.sh3f", "member": "chair/chair.obj"}),
        )
    )
    monkeypatch.setattr(packs, "listing", lambda name: items)
    monkeypatch.setattr(download, "PAUSE_SECONDS", 0)
    for name, value in {
        "BOKEHBENCH_CACHE": tmp_path / "cache",
        "PATH": tmp_path / "bin",
        "no_proxy": "127.0.0.1",
    }.items():
        monkeypatch.setenv(name, str(value))
    monkeypatch.delenv(fetch.MIRROR, raising=False)
    return items


class Mirror(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        server, content = self.server, self.server.files.get(self.path)
        start = int(self.headers.get("Range", "=0-").partition("=")[2][:-1]) if server.resumes else 0
        server.starts.append(start)
        trouble = server.troubles.pop(0) if server.troubles and content else None
        if trouble == "stall":
            server.stopping.wait(5)
        elif content is None or trouble == "busy":
            self.send_error(503 if trouble else 404)
        else:
            self.send_response(206 if start else 200)
            for name, value in {
                "Content-Length": len(content) - start,
                "ETag": '"1"',
                "X-Repo-Commit": "0" * 40,
            }.items():
                self.send_header(name, str(value))
            self.end_headers()
            if self.command == "GET":
                self.wfile.write(content[start : start + 70_000 if trouble == "cut" else None])

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture
def mirror():
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Mirror) as server:
        vars(server).update(files={POOL: deb()}, troubles=[], starts=[], resumes=True, stopping=threading.Event())
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.stopping.set()
        server.shutdown()


def apt(tmp_path, offered, sources):
    """Set up an apt-get that offers these bytes, or nothing, and has these sources."""
    (tmp_path / "bin").mkdir()
    program = (
        f"if 'indextargets' in sys.argv: print({sources!r})\nelif {offered is None}: sys.exit('E: no such package')\n"
    )
    program += f"else: open('walls_2_all.deb', 'wb').write({offered!r})"
    (tmp_path / "bin/apt-get").write_text(f"#!{sys.executable}\nimport sys\n{program}")
    (tmp_path / "bin/apt-get").chmod(0o755)


def is_fetched(pack):
    return pack[0].cached.read_bytes() == PICTURE and zipfile.ZipFile(pack[1].cached).namelist() == [
        "chair.mtl",
        "chair.obj",
    ]


@pytest.mark.parametrize("compression", ["xz", "zst"])
def test_any_version_that_apt_offers_will_do(pack, tmp_path, compression):
    apt(tmp_path, deb(compression=compression), "")
    run("assets", "fetch", "photos")
    assert is_fetched(pack)
    assert not list(tmp_path.rglob("escaped*"))


@pytest.mark.parametrize("offered", [None, deb(b"another picture")])
@pytest.mark.parametrize("source", ["debian", "ubuntu"])
def test_what_apt_lacks_comes_from_its_mirrors(pack, tmp_path, mirror, offered, source):
    apt(tmp_path, offered, f"{mirror.url}/vendor/\n{mirror.url}/{source}/")
    run("assets", "fetch", "photos")
    assert is_fetched(pack)


@pytest.mark.parametrize("way", ["flag", "variable", "prompt"])
def test_without_apt_a_mirror_is_named(pack, mirror, monkeypatch, way):
    assert "debian.org/mirror/list" in (message := refused("assets", "fetch", "photos"))
    assert "archive" in message
    if way == "variable":
        monkeypatch.setenv(fetch.MIRROR, f"{mirror.url}/debian/")
    fetch.fetch("photos", f"{mirror.url}/debian" if way == "flag" else None, lambda: f"{mirror.url}/debian ")
    assert is_fetched(pack)


@pytest.mark.parametrize("resumes", [True, False])
def test_download_outlasts_a_busy_a_silent_and_a_cut_connection(pack, mirror, monkeypatch, resumes):
    monkeypatch.setattr(download, "TIMEOUT_SECONDS", 1)
    mirror.troubles, mirror.resumes = ["busy", "stall", "cut", "cut"], resumes
    assert " MB" in run("assets", "fetch", "photos", "--from", f"{mirror.url}/debian")
    assert is_fetched(pack)
    assert mirror.starts[-2:] == ([70_000, 140_000] if resumes else [0, 0])


def test_a_later_run_goes_on_from_where_one_gave_up(pack, mirror):
    job, mirror.troubles = ("assets", "fetch", "photos", "--from", f"{mirror.url}/debian"), ["cut", *["busy"] * 3]
    assert "503" in refused(*job)
    run(*job)
    assert (is_fetched(pack), mirror.starts[-1]) == (True, 70_000)


@pytest.mark.parametrize(
    ("content", "message"), [(deb(b"another"), "usr/a.png missing or altered"), (deb()[:999], "damaged")]
)
def test_altered_or_damaged_file_is_refused(tmp_path, content, message):
    (tmp_path / "walls_1_all.deb").write_bytes(content)
    assert message in refused("assets", "fetch", "photos", "--from", tmp_path)


@pytest.fixture
def saved(tmp_path, mirror, monkeypatch):
    assert "assets fetch photos" in refused("assets", "save", "photos", "--out", tmp_path / "photos.zip")
    run("assets", "fetch", "photos", "--from", f"{mirror.url}/debian")
    run("assets", "save", "photos", "--out", tmp_path / "photos.zip")
    monkeypatch.setenv("BOKEHBENCH_CACHE", str(tmp_path / "another cache"))
    return tmp_path / "photos.zip"


@pytest.mark.parametrize("source", ["{file}", "{file.parent}", "{url}/photos.zip"])
def test_saved_pack_is_fetched_from_a_file_or_a_url(pack, saved, mirror, source):
    mirror.files = {"/photos.zip": saved.read_bytes()}
    run("assets", "fetch", "photos", "--from", source.format(file=saved, url=mirror.url))
    assert is_fetched(pack)


def test_saved_pack_is_fetched_from_a_hub_repository(saved, mirror, tmp_path):
    mirror.files = {"/datasets/lab/packs/resolve/main/photos.zip": saved.read_bytes()}
    code = "from bokehbench.generator.packs.fetch import _from_hub as f; print(f('hf://datasets/lab/packs', 'photos'))"
    hub = {"HF_ENDPOINT": mirror.url, "HF_HOME": str(tmp_path / "hub"), "HF_HUB_DISABLE_TELEMETRY": "1"}
    done = subprocess.run([sys.executable, "-c", code], env=os.environ | hub, capture_output=True, text=True)
    assert (tmp_path / done.stdout.strip()).read_bytes() == saved.read_bytes(), done.stderr


def test_saving_replaces_no_other_file(saved, tmp_path):
    run("assets", "fetch", "photos", "--from", saved)
    (tmp_path / "mine.zip").write_text("mine")
    assert "is there already" in refused("assets", "save", "photos", "--out", tmp_path / "mine.zip")


def test_missing_pack_names_the_command_that_fetches_it(tmp_path):
    assert "assets fetch photos" in refused("generate", "test-constant", "--out", tmp_path / "out")


@pytest.mark.parametrize("path", ["/records/7/files/photos.zip/content", "/s/abc?download=1"])
def test_saved_packs_url_is_requested_as_given(pack, saved, mirror, path):
    mirror.files = {path: saved.read_bytes()}
    run("assets", "fetch", "photos", "--from", mirror.url + path)
    assert is_fetched(pack)


@pytest.mark.parametrize("error", [ssl.SSLError(1, "bad record mac"), OSError(errno.EHOSTUNREACH, "no route")])
def test_download_goes_on_after_any_error_of_the_connection(mirror, tmp_path, monkeypatch, error):
    read1, calls = http.client.HTTPResponse.read1, itertools.count()

    def failing(response, size):
        if next(calls) == 1:
            raise error
        return read1(response, size)

    monkeypatch.setattr(http.client.HTTPResponse, "read1", failing)
    download.download(mirror.url + POOL, tmp_path / "file")
    assert (tmp_path / "file").read_bytes() == mirror.files[POOL]
    assert mirror.starts[-1] > 0
