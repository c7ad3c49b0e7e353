"""Find notebooks and read them."""

import difflib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import nbformat

__all__ = ["bundled", "find", "nearest", "read"]


def bundled() -> list[Path]:
    """The paper's notebooks: inside an installed package, or beside it in a checkout."""
    here = Path(__file__).resolve().parent
    folder = here / "notebooks" if (here / "notebooks").is_dir() else here.parents[1] / "notebooks"
    return sorted(folder.glob("*.ipynb"))


def nearest(name: str, names: Iterable[str]) -> str:
    """The known name most like `name`."""
    return max(names, key=lambda n: difflib.SequenceMatcher(None, name.lower(), n.lower()).ratio())


def find(name: str) -> Path:
    """The notebook with this path, number (9, 09) or name (09_falcone_1, falcone_1)."""
    if Path(name).is_file():
        return Path(name).absolute()
    stem = name.removesuffix(".ipynb")
    for path in bundled():
        number, _, title = path.stem.partition("_")
        if stem in (path.stem, title) or stem.zfill(2) == number:
            return path
    if Path(f"{name}.ipynb").is_file():
        return Path(f"{name}.ipynb").absolute()
    raise ValueError(f"there is no notebook {name!r}. `mpnb list` shows them all")


def read(path: Path) -> Any:
    return nbformat.read(path, as_version=4)
