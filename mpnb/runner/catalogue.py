"""Find the notebooks, read them, and copy them out."""

import difflib
import json
import logging
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import nbformat

from mpnb.runner.files import make_folder

__all__ = ["CHECKOUT", "PACKAGE", "bundled", "copy_out", "find", "nearest", "read"]

PACKAGE = Path(__file__).resolve().parents[1]
_INSTALLED = PACKAGE / "runner" / "notebooks"  # where the wheel puts them
CHECKOUT = None if _INSTALLED.is_dir() else PACKAGE.parent


def bundled() -> list[Path]:
    """The paper's notebooks, in order."""
    return sorted((CHECKOUT / "notebooks" if CHECKOUT else _INSTALLED).glob("*.ipynb"))


def nearest(name: str, names: Iterable[str]) -> str:
    """The known name most like `name`."""

    def likeness(known: str) -> tuple[float, bool]:
        ratio = difflib.SequenceMatcher(None, name.lower(), known.lower()).ratio()
        return ratio, name[:1] == known[:1]

    return max(names, key=likeness)


def find(name: str) -> Path:
    """The notebook with this path, number (9, 09) or name (09_falcone_1, falcone_1)."""
    if Path(name).is_file():
        return Path(name).absolute()
    stem = name.removesuffix(".ipynb")
    if Path(f"{stem}.ipynb").is_file():
        return Path(f"{stem}.ipynb").absolute()
    for path in bundled():
        number, _, title = path.stem.partition("_")
        if stem in (path.stem, title) or (stem.isdigit() and stem.zfill(2) == number):
            return path
    names = [path.stem for path in bundled()]
    guess = f" The nearest is {nearest(Path(stem).name, names)}." if names else ""
    raise ValueError(f"there is no notebook {name!r}.{guess} Give a path, or see `mpnb list`")


def read(path: Path) -> Any:
    """The notebook in this file, which must be a Python one."""
    logging.getLogger("traitlets").setLevel(logging.CRITICAL)  # nbformat's log of the same faults
    try:
        with warnings.catch_warnings(action="ignore"):  # about missing cell ids, which it adds
            notebook = nbformat.reads(json.dumps(json.loads(path.read_bytes())), as_version=4)
            nbformat.validate(notebook, relax_add_props=True)
    except (ValueError, AttributeError, TypeError, nbformat.ValidationError) as error:
        cause = str(error).partition("\n")[0]
        raise ValueError(f"{path} is not a notebook ({cause}): give an .ipynb file") from None
    if (language := notebook.metadata.get("kernelspec", {}).get("language", "python")) != "python":
        raise ValueError(f"{path} is written in {language}, and mpnb runs only Python notebooks")
    return notebook


def copy_out(folder: Path) -> None:
    """Copy the notebooks into the folder, and overwrite nothing."""
    make_folder(folder)
    for path in bundled():
        try:
            with (folder / path.name).open("xb") as copy:
                copy.write(path.read_bytes())
            print(f"copied  {folder / path.name}")
        except FileExistsError:
            print(f"kept    {folder / path.name} (already there)")
