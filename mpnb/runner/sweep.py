"""`mpnb sweep`: one notebook over a product of values, in parallel, resuming where it can."""

import contextlib
import itertools
import math
import os
import sys
from collections.abc import Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, as_completed, wait
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpnb.runner import store
from mpnb.runner.chart import chart
from mpnb.runner.files import make_folder, slug, write
from mpnb.runner.job import Job, Record, cells_digest, code_digest, digest, perform, versions
from mpnb.runner.kernel import Execution, kill_all
from mpnb.runner.parameters import check_names, convert, declared
from mpnb.runner.report import index_page, pairs, table

__all__ = ["cores", "sweep"]

TIMEOUT = 10  # seconds to wait for a scheduler


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _axes(job: Job, fixed: dict[str, Any], swept: dict[str, list[str]]) -> dict[str, list[Any]]:
    """The distinct values of each parameter. In a file, a list in place of a scalar is swept."""
    own = declared(job.notebook)
    check_names(swept | fixed, own, job.name)
    axes = {}
    for name in swept | fixed:
        default = own[name].default
        listed = isinstance(fixed.get(name), list) and isinstance(default, int | float | str)
        values = swept.get(name, fixed[name] if listed else [fixed.get(name)])
        if not values:
            raise ValueError(f"{name} has no values: give some, as in -p {name} VALUE VALUE")
        axes[name] = list(
            {repr(v): v for v in (convert(name, v, default) for v in values)}.values()
        )
    if not axes:
        raise ValueError("there is nothing to sweep: give values, as in -p dx 0.04 0.02 0.01")
    return axes


def _attempt(job: Job, library: str) -> tuple[Record, Execution]:
    """Run the job, here or on a worker, with the library that the sweep began with."""
    if versions()["mpnb_source"] == library:
        outcome = perform(job)
        if versions()["mpnb_source"] == library:
            return outcome
    raise RuntimeError(
        "mpnb's code differs from what the sweep began with: install the same mpnb on every "
        "worker, and repeat the command"
    )


@contextlib.contextmanager
def _executor(scheduler: str | None, workers: int) -> Iterator[Executor]:
    if scheduler is None:
        with ThreadPoolExecutor(workers) as pool:  # each thread only waits on a kernel's process
            yield pool
        return
    try:
        from distributed import Client, comm
    except ImportError:
        raise ValueError('--scheduler needs Dask: pip install "dask[distributed]"') from None
    try:
        comm.get_address_host(scheduler)  # a Client would hang on a malformed address
        client = Client(scheduler, timeout=TIMEOUT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"no Dask scheduler answers at {scheduler} ({error}): check the address, or leave "
            "--scheduler out to run here"
        ) from None
    with client:
        if not client.nthreads():
            print(f"Waiting for workers. Start one with: dask worker {scheduler}", flush=True)
        yield client.get_executor(pure=False)


def _reusable(folder: Path, name: str, fingerprint: str) -> Record | None:
    files = store.files_of(folder, name)
    record = store.load_record(files[0])
    if not record or record["status"] != "ok" or record.get("fingerprint") != fingerprint:
        return None
    return (
        record if all(map(Path.exists, files + [folder / f for f in record["figures"]])) else None
    )


def sweep(
    path: Path,
    fixed: dict[str, Any],
    swept: dict[str, list[str]],
    out: Path,
    *,
    workers: int,
    scheduler: str | None,
    max_runs: int,
) -> int:
    """Run every combination that has no valid result yet, and return the exit status."""
    base = Job.of(path)
    axes = _axes(base, fixed, swept)
    if (total := math.prod(map(len, axes.values()))) > max_runs:
        raise ValueError(
            f"this sweep has {total:,} runs, and the limit is {max_runs:,}: give fewer values, or "
            "raise --max-runs"
        )
    make_folder(out)
    store.protect([out / f"sweep.{kind}" for kind in ("csv", "png", "pdf")], [])
    store.protect([out / "index.html"], [])

    used = versions()
    modules = code_digest(base.cwd, "*.py") if base.cwd and not scheduler else digest([])
    fingerprint = digest(cells_digest(base.notebook), modules, used)
    threads = os.environ.get("NUMBA_NUM_THREADS", str(max(1, cores() // min(workers, total))))
    base = (
        replace(base, cwd=None) if scheduler else replace(base, env={"NUMBA_NUM_THREADS": threads})
    )
    jobs = {}
    for values in itertools.product(*axes.values()):
        job = replace(base, given=dict(zip(axes, values, strict=True)))
        title = slug("_".join(f"{name}_{value}" for name, value in sorted(job.given.items())))
        jobs[f"runs/{title}-{digest(job.name, job.given)[:8]}"] = job
    kept = {
        key: _reusable(out / key, base.name, digest(fingerprint, jobs[key].given)) for key in jobs
    }
    todo = [key for key in jobs if not kept[key]]
    for key in todo:
        store.protect(store.files_of(out / key, base.name)[1:2], [path])

    def summarise(plot: str | None = None) -> None:
        rows: list[Record] = [record | {"folder": key} for key, record in records.items()]
        for row in rows:  # the swept parameters come first
            row["parameters"] = {name: row["parameters"][name] for name in axes} | row["parameters"]
        write(out / "sweep.csv", table(rows, [], ["status", "message", "folder"]))
        write(out / "index.html", index_page(rows, "sweep.csv", plot))

    with _executor(scheduler, workers) as executor:
        records = {key: kept[key] or store.begin(out / key, jobs[key]) for key in jobs}
        for kind in ("png", "pdf"):
            (out / f"sweep.{kind}").unlink(missing_ok=True)
        summarise()
        print(f"{base.name}: {total} runs, {total - len(todo)} reused", flush=True)
        futures: dict[Future[tuple[Record, Execution]], str] = {}
        try:
            for key in todo:
                futures[executor.submit(_attempt, jobs[key], used["mpnb_source"])] = key
            for count, future in enumerate(as_completed(futures), total - len(todo) + 1):
                job = jobs[key := futures.pop(future)]
                try:
                    record, execution = future.result()
                except Exception as error:  # a lost worker, say: the other runs go on
                    record, execution = (
                        job.record("failed", f"{type(error).__name__}: {error}"),
                        None,
                    )
                records[key] = record | {"fingerprint": digest(fingerprint, job.given)}
                store.finish(out / key, records[key], execution)
                summarise()
                outcome = record["message"] or pairs(record["results"])
                print(
                    f"[{count}/{total}] {pairs(job.given)}: {record['status']}  {outcome}",
                    flush=True,
                )
        finally:
            running = [future for future in futures if not future.cancel()]
            while not scheduler and wait(running, timeout=0.1).not_done:
                kill_all()

    good = [record for record in records.values() if record["status"] == "ok"]
    for kind, content in chart(good, axes).items():
        write(out / f"sweep.{kind}", content)
    summarise("sweep.png" if good else None)
    print(f"\nResults: {out / 'sweep.csv'}, {out / 'index.html'}", flush=True)
    if failed := total - len(good):
        print(f"mpnb: {failed} of {total} runs of {base.name} failed", file=sys.stderr)
    return 1 if failed else 0
