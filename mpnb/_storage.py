"""Solutions on disk: a .npz of plain arrays and a JSON header. docs/reference.md has the format."""

import json
import os
import uuid
import zipfile
import zlib
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from mpnb._checks import Array, require_memory
from mpnb._expansion import Expansion
from mpnb._lattice import Lattice, Obstacles
from mpnb._lookahead import Field
from mpnb._tangent_field import TangentField
from mpnb.elements import Lipschitz, Quadratic
from mpnb.sets import Box

VERSION = 1
FACTS = ("horizon", "sense", "method", "settings", "error_estimate")


def write(path: str | PathLike[str], field: Field, facts: dict[str, Any]) -> None:
    """Write beside the target and then rename, so that a failure leaves the old file whole."""
    header = {"format": "mpnb.solution", "version": VERSION, **facts, "states": _box(field.states)}
    arrays: dict[str, Any]
    if isinstance(field, Expansion):
        w = field.elements
        header |= {"c": w.c} if isinstance(w, Quadratic) else {"A": w.A}
        header |= {"window": _box(field.window), "trusted": _box(field.trusted)}
        arrays = {"centres": w.centres, "coefficients": field.coefficients, "A": field.A, "B": field.B}
    else:
        header |= {"c": field.c, "cells": field.lattice.cells.tolist()}
        arrays = {"nodes": field.nodes}
        if field.obstacles:
            header["raster"] = field.obstacles.raster.cells.tolist()
            arrays["blocked"] = np.packbits(field.obstacles.blocked.reshape(len(field.obstacles.blocked), -1), axis=1)
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(scratch, "xb") as file:
            np.savez(file, header=np.array(json.dumps(header)), **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, target)
    except OSError as error:
        raise ValueError(
            f"cannot write {path}: {error.strerror}; name a file in a folder that exists, "
            "can be written and has room"
        ) from error
    finally:
        if scratch.exists():
            scratch.unlink()


def read(path: str | PathLike[str]) -> tuple[Field, dict[str, Any]]:
    """The field in a file, and its FACTS."""
    foreign = ValueError(f"{path} is not an mpnb solution; open a file made by solution.save")
    damaged = ValueError(f"{path} is truncated or damaged; copy it again, or solve and save again")
    with open(path, "rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise foreign
        try:
            with zipfile.ZipFile(file) as archive:
                size = sum(member.file_size for member in archive.infolist())
                named = "header.npy" in archive.namelist()
        except (zipfile.BadZipFile, OSError, NotImplementedError, ValueError) as error:
            raise damaged from error
        if not named:
            raise foreign
        require_memory(size, f"Opening {path}", "Open it on a larger machine")
        try:
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
        except (zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError, ValueError) as error:
            raise (foreign if "pickle" in str(error) else damaged) from error
    try:
        header = json.loads(str(arrays["header"]))
        ours, newer = header["format"] == "mpnb.solution", header["version"] > VERSION
    except (KeyError, TypeError, ValueError) as error:
        raise foreign from error
    if not ours:
        raise foreign
    if newer:
        raise ValueError(
            f"{path} has format version {header['version']}, from a newer mpnb; this one reads "
            f"up to version {VERSION}. Upgrade mpnb."
        )
    try:
        return _field(header, arrays), {name: header[name] for name in FACTS}
    except (KeyError, TypeError, ValueError) as error:
        raise damaged from error


def _field(header: dict[str, Any], arrays: dict[str, Array]) -> Field:
    states = Box(**header["states"])
    if "nodes" not in arrays:
        centres, coefficients = arrays["centres"], arrays["coefficients"]
        w = Quadratic(centres, header["c"]) if "c" in header else Lipschitz(centres, header["A"])
        _check_steps(coefficients, (len(w),))
        trusted = header["trusted"] and Box(**header["trusted"])
        window = Box(**header["window"])
        return Expansion(w, coefficients, arrays["A"], arrays["B"], states, window, trusted)
    lattice, obstacles = Lattice(states, np.array(header["cells"], dtype=int)), None
    if lattice.cells.shape != (states.dim,) or lattice.cells.min() < 2:
        raise ValueError("the grid does not fit the states")
    _check_steps(arrays["nodes"], (lattice.size, states.dim + 3))
    if "raster" in header:
        raster = Lattice(states, np.array(header["raster"], dtype=int))
        blocked = np.unpackbits(arrays["blocked"], axis=1, count=raster.size).astype(bool)
        obstacles = Obstacles(raster, blocked.reshape(-1, *raster.shape))
    return TangentField(lattice, np.ascontiguousarray(arrays["nodes"]), header["c"], obstacles)


def _check_steps(array: Array, shape: tuple[int, ...]) -> None:
    if array.shape[1:] != shape or len(array) < 2 or array.dtype != float:
        raise ValueError(f"expected steps of shape {shape}, got {array.shape}")


def _box(box: Box | None) -> dict[str, Any] | None:
    if box is None:
        return None
    names = "lower", "upper", "periodic"
    return {name: getattr(box, name)[0 if box._scalar else ...].tolist() for name in names}
