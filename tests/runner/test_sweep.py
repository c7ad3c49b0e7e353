import contextlib
import csv
import json
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from mpnb.runner import job, sweep
from mpnb.runner.chart import draw
from mpnb.runner.kernel import Execution

BODY = "from mpnb.notebook import record\nrecord(sup_error=dx / dt)"


def rows(folder):
    return list(csv.DictReader(Path(folder, "sweep.csv").read_text().splitlines()))


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@contextlib.contextmanager
def background(*words, cwd=None):
    process = subprocess.Popen([sys.executable, "-m", *map(str, words)], cwd=cwd)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def test_the_same_table_here_and_on_dask(command, make_notebook, tmp_path):
    pytest.importorskip("distributed")
    source = make_notebook("dx = 1.0\ndt = 1.0", BODY)
    words = ["sweep", source, "-p", "dx", "1/2", "0.5", "-1e-2", "-p", "dt", "0", "2"]
    status, _, complaints = command(*words, "--out", "here")
    assert (status, complaints) == (1, "mpnb: 2 of 4 runs of tiny failed\n")
    assert [(r["dx"], r["dt"], r["sup_error"], r["status"]) for r in rows("here")] == [
        ("0.5", "0.0", "", "failed"),
        ("0.5", "2.0", "0.25", "ok"),
        ("-0.01", "0.0", "", "failed"),
        ("-0.01", "2.0", "-0.005", "ok"),
    ]
    assert "cell In [3]: ZeroDivisionError" in rows("here")[0]["message"]
    assert Path("here/sweep.png").read_bytes().startswith(b"\x89PNG")

    (remote := tmp_path / "remote").mkdir()
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    local += ["--scheduler-file", card := remote / "scheduler.json"]
    worker = ["distributed.cli.dask_worker", *local, "--nthreads", 1, "--no-nanny"]
    with (
        background("distributed.cli.dask_scheduler", *local, "--port", 0, cwd=remote),
        background(*worker, cwd=remote),
        background(*worker, cwd=remote),
    ):
        from distributed import Client

        with Client(scheduler_file=str(card), timeout=120) as client:
            client.wait_for_workers(2, timeout=120)
            # No shared disk: the workers find neither the notebook nor its folder.
            (gone := tmp_path / "gone").mkdir()
            words[1] = shutil.copy(source, gone)
            read = job.read
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(job, "read", lambda path: (read(path), shutil.rmtree(gone))[0])
                address = client.scheduler.address
                assert command(*words, "--out", "there", "--scheduler", address)[0] == 1
            assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    assert rows("there") == rows("here")


def test_a_scheduler_that_does_not_answer(command, make_notebook, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(sweep, "TIMEOUT", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        for scheme in ("tcp", "tpc"):
            address = f"{scheme}://127.0.0.1:{silent.getsockname()[1]}"
            words = ["sweep", make_notebook("n = 0"), "-p", "n", 1, "--scheduler", address]
            status, _, complaints = command(*words)
            assert status == 2 and f"no Dask scheduler answers at {address}" in complaints


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM], ids=lambda how: how.name)
def test_a_stopped_sweep_resumes_and_leaves_no_kernel(command, make_notebook, how):
    body = """
import os, pathlib, time
with open("log", "a") as log:
    log.write(f"{n} ")
while n == 2 and not pathlib.Path("go").exists():
    time.sleep(0.05)
"""
    words = ["sweep", make_notebook("n = 0", body), "-p", "n", 1, 2, "-j", 1, "--out", "out"]
    with background("mpnb", *words) as process:
        until(lambda: Path("log").exists() and Path("log").read_text() == "1 2 ")
        until(lambda: rows("out")[0]["status"] == "ok")
        kernels = psutil.Process(process.pid).children()
        process.send_signal(how)
        assert process.wait(60) == (-9 if how == signal.SIGKILL else 130)

    def alive(kernel):
        with contextlib.suppress(psutil.NoSuchProcess):
            return kernel.status() != psutil.STATUS_ZOMBIE

    assert kernels
    until(lambda: not any(map(alive, kernels)))
    assert [row["status"] for row in rows("out")] == ["ok", "unfinished"]
    Path("go").touch()
    assert command(*words)[0] == 0
    assert Path("log").read_text() == "1 2 2 "
    assert [row["status"] for row in rows("out")] == ["ok", "ok"]


def test_what_is_reused(command, make_notebook, monkeypatch, tmp_path):
    """With the kernel left out, since only the choice of runs is in question."""
    ran, library = [], tmp_path / "library"

    def execute(notebook, given, *args, **options):
        ran.append(given["n"])
        if given["n"] == 13:
            (library / "a.py").write_text("edited in mid-sweep")
        return Execution(notebook, "failure" if given["n"] < 0 else None, {}, {})

    def runs(*words):
        ran.clear()
        command("sweep", "tiny", "--out", "out", *words)
        return sorted(ran)

    library.mkdir()
    monkeypatch.setattr(job, "execute", execute)
    monkeypatch.setattr(job, "PACKAGE", library)
    monkeypatch.setattr(sweep, "chart", lambda *args: {})
    monkeypatch.setattr(sweep.store, "notebook_page", lambda *args: "")
    make_notebook("n = 0\nc = 1", "first")
    assert runs("-p", "n", 1, -1) == [-1, 1]
    assert runs("-p", "n", 1, 2, -1) == [-1, 2]  # new values and failures
    Path("p.yaml").write_text("n: [2/2, 2.0]")
    assert runs("-f", "p.yaml") == []
    assert runs("-f", "p.yaml", "-p", "c", 2) == [1, 2]
    for change in (
        lambda: make_notebook("n = 0\nc = 1", "second"),
        lambda: make_notebook("n = 0\nc = 3", "second"),
        lambda: (library / "a.py").write_text("new"),
        lambda: Path("helper.py").write_text("a module beside the notebook"),
        lambda: monkeypatch.setattr(job, "version", lambda name: "99"),
        lambda: Path("out", rows("out")[0]["folder"], "tiny.json").write_text('{"notebook'),
        lambda: Path("out", rows("out")[0]["folder"], "tiny.ipynb").unlink(),
    ):
        change()
        assert runs("-p", "n", 1) == [1]
        assert runs("-p", "n", 1) == []
    assert runs("-p", "n", 13) == [13]
    assert "code differs" in rows("out")[0]["message"]
    record = Path("out", rows("out")[0]["folder"], "tiny.json")
    assert json.loads(record.read_text())["status"] == "failed"


def test_the_chart_has_a_line_for_each_other_value():
    axes = {"kind": ["$a", r"$\b$"], "dx": [0.4, 0.1]}
    records = [
        {"notebook": "n", "parameters": {"kind": k, "dx": dx}, "results": {"sup_error": dx**p}}
        for p, k in enumerate(axes["kind"], 1)
        for dx in axes["dx"]
    ]
    (ax,) = (figure := draw(records, axes)).axes
    figure.draw_without_rendering()  # would fail if the labels were read as mathematics
    assert (ax.get_xlabel(), ax.get_xscale(), ax.get_yscale()) == ("dx", "log", "log")
    assert [list(line.get_ydata()) for line in ax.lines] == [[0.1, 0.4], [0.1**2, 0.4**2]]
