"""What a notebook declares, what the user gives, and the conversion from one to the other."""

import ast
import codecs
import contextlib
import json
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from mpnb.notebook import flag, number
from mpnb.runner.catalogue import nearest

__all__ = ["Parameter", "check_names", "convert", "declared", "read_file", "unique"]


@dataclass(frozen=True)
class Parameter:
    default: Any  # None too when it is computed
    source: str
    help: str


def declared(notebook: Any) -> dict[str, Parameter]:
    """The assignments in the first cell tagged "parameters"."""
    cells = (c.source for c in notebook.cells if "parameters" in c.metadata.get("tags", []))
    source = re.sub(r"(?m)^[%!].*", "", next(cells, ""))  # IPython's magics are not Python
    try:
        statements = ast.parse(source).body
    except SyntaxError as error:
        raise ValueError(f"line {error.lineno} of the parameters cell: {error.msg}") from None
    found = {}
    for node in statements:
        match node:
            case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(ast.Name(name), _, value):
                if value is None:
                    continue
                text, default = ast.get_source_segment(source, value) or "", None
                with contextlib.suppress(ValueError):
                    default = number(name, text, positive=False)  # 1/50 is no literal
                with contextlib.suppress(ValueError):
                    default = ast.literal_eval(value)
                line = source.encode().splitlines()[(node.end_lineno or 1) - 1]
                comment = line[node.end_col_offset :].decode().partition("#")[2].strip()
                found[name] = Parameter(default, " ".join(text.split()), comment)
    return found


def check_names(given: Iterable[str], known: Collection[str], where: str) -> None:
    for name in given:
        if not known:
            raise ValueError(f"{name!r} cannot be set: no cell of {where} is tagged 'parameters'")
        if name not in known:
            raise ValueError(
                f"there is no parameter {name!r} in {where}. Did you mean "
                f"{nearest(name, known)!r}? `mpnb list` shows the parameters"
            )


def convert(name: str, value: Any, default: Any) -> Any:
    """The value as the same kind of thing as the default. Text for a text parameter is kept."""
    if isinstance(default, bool):
        return flag(name, value)
    if isinstance(default, int | float):
        real = number(name, value, positive=False)
        if isinstance(default, float) or not real.is_integer():
            return real
        return int(value) if re.fullmatch(r"[+-]?\d+", str(value)) else int(real)
    if isinstance(default, str):
        if not isinstance(value, str):
            raise ValueError(f"{name} must be text, got {value!r}: put it in quotes")
        return value
    if isinstance(value, str) and value.lstrip().startswith(("[", "{")):
        value = _parse(value, name)
    if isinstance(default, list | tuple) and not isinstance(value, list):
        raise ValueError(f"{name} must be a list such as {list(default)}, got {value!r}")
    if isinstance(value, list):
        if any(re.fullmatch(r"0\d+", str(item)) for item in value[1:]) and "'" not in str(default):
            raise ValueError(f"{name} got {value}: write decimals with a point, as in [0.05]")
        likes = default if isinstance(default, list | tuple) else []
        like = likes[0] if len({type(item) for item in likes}) == 1 else None
        return [convert(name, item, like) for item in value]
    if isinstance(value, dict):
        entries = default if isinstance(default, dict) else {}
        return {key: convert(name, item, entries.get(key)) for key, item in value.items()}
    # No default to go by: the spelling decides.
    words = {"true": True, "false": False, "none": None, "null": None, "~": None, "": None}
    if (word := str(value).strip().lower()) in words:
        return words[word]
    if re.fullmatch(r"[+\-\N{MINUS SIGN}]?(?!0\d)\d*[.,]?\d+(e[+-]?\d+)?(\s*/\s*[\d.]+)?", word):
        return convert(name, value, 0 if word.lstrip("+-").isdigit() else 0.0)
    return value


def unique(pairs: Iterable[tuple[Any, Any]]) -> dict[str, Any]:
    """A dictionary of the pairs, refusing a name that comes twice."""
    result = {}
    for key, value in pairs:
        if (name := str(key).strip()) in result:
            raise ValueError(f"{name} is given twice: keep one")
        result[name] = value
    return result


class _Loader(yaml.BaseLoader):
    """Leaves every scalar as text, since YAML would read 010 as 8, 1:30 as 90 and no as False."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        return unique(self.construct_pairs(node, deep=True))


def _parse(text: str, where: str) -> Any:
    try:  # JSON first: YAML allows neither its tabs nor its escapes for emoji
        bare = re.sub(r"(?m)^[ \t]*//.*", "", text)  # editors allow lines of comment
        return json.loads(bare, parse_int=str, parse_float=str, object_pairs_hook=unique)
    except json.JSONDecodeError:
        pass
    try:
        text = re.sub(r"(?m)[ \t]+$", "", re.sub(r"(?m)^([\w\"']+ *:)[\t\xa0 ]+", r"\1 ", text))
        return yaml.load(text, _Loader)
    except yaml.YAMLError as error:
        cause = " ".join(str(error).replace('in "<unicode string>",', "at").split())
        raise ValueError(f"{where} is neither YAML nor JSON: {cause}") from None


def read_file(path: Path) -> dict[str, Any]:
    """The values in a YAML or JSON file, unconverted. A run's own JSON file will do."""
    try:
        raw = path.read_bytes()
        text = codecs.decode(raw, json.detect_encoding(raw))  # UTF-8, 16 or 32, marked or not
    except OSError as error:
        raise ValueError(f"cannot read the parameter file {path} ({error.strerror})") from None
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise ValueError(f"line {line} of {path} is not UTF-8: save the file as UTF-8") from None
    data = _parse(re.sub(r"\r\n?", "\n", text), str(path))
    if not isinstance(data, dict):
        raise ValueError(f"{path} names no parameter: write one `name: value` a line, as `dx: 0.1`")
    return dict(data["parameters"] if {"parameters", "results", "versions"} <= set(data) else data)
