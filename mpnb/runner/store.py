"""A run's files in the output folder. The record is written last, and vouches for the rest."""

import json
from collections.abc import Iterable
from pathlib import Path

import nbformat

from mpnb.runner.catalogue import read
from mpnb.runner.files import make_folder, write
from mpnb.runner.job import Job, Record, cells_digest
from mpnb.runner.kernel import Execution
from mpnb.runner.report import MARK, notebook_page, page_name

__all__ = ["begin", "files_of", "finish", "load_record", "protect"]


def files_of(folder: Path, name: str) -> list[Path]:
    """Where the record, the executed notebook and its web page go."""
    return [folder / f"{name}.json", folder / f"{name}.ipynb", folder / page_name(name)]


def load_record(path: Path) -> Record | None:
    """The record in this file, or None if it is missing or is something else."""
    try:
        record = json.loads(path.read_bytes())
        fields = {"status", "message", "parameters", "results", "figures", "versions"}
        return record if record["notebook"] == path.stem and fields <= set(record) else None
    except (OSError, ValueError, TypeError, KeyError):
        return None


def _is_output(path: Path) -> bool:
    if path.suffix == ".json":
        return load_record(path) is not None
    if path.suffix == ".ipynb":
        notebook = read(path)
        return notebook.metadata.get("mpnb") == {"cells": cells_digest(notebook)}
    if path.suffix == ".csv":
        return (
            b"status" in (header := path.read_bytes().partition(b"\n")[0]) and b"message" in header
        )
    return MARK.encode() in path.read_bytes()


def protect(targets: Iterable[Path], sources: Iterable[Path]) -> None:
    """Refuse to replace anything but an earlier output."""
    sources = list(sources)
    for path in filter(Path.exists, targets):
        if any(map(path.samefile, sources)):
            raise ValueError(f"the output would replace the notebook {path}: choose another --out")
        try:
            ours = _is_output(path)
        except (OSError, ValueError):
            ours = False
        if not ours:
            raise ValueError(
                f"the output would replace {path}, which mpnb did not write or which has been "
                "edited since: move it, or choose another --out"
            )


def begin(folder: Path, job: Job) -> Record:
    """Take away an earlier run's files, so that no failure can leave them looking new."""
    make_folder(folder)
    path, *others = files_of(folder, job.name)
    old, record = load_record(path), job.record("unfinished")
    figures = [folder / "figures" / Path(name).name for name in old["figures"]] if old else []
    write(path, json.dumps(record, indent=2))
    for stale in others + figures:
        stale.unlink(missing_ok=True)
    return record


def finish(folder: Path, record: Record, run: Execution | None) -> None:
    path, notebook, page = files_of(folder, record["notebook"])
    if run:
        write(notebook, nbformat.writes(run.notebook) + "\n")
        write(page, notebook_page(run.notebook, record["notebook"]))
        for name, content in run.figures.items():
            record["figures"].append(f"figures/{record['notebook']}-{name}")
            (folder / "figures").mkdir(exist_ok=True)
            write(folder / record["figures"][-1], content)
    write(path, json.dumps(record, indent=2, ensure_ascii=False) + "\n")
