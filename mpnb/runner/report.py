"""Tables and web pages about runs. A user's text stays text in all of them."""

import csv
import functools
import io
import json
import logging
import re
import warnings
from html import escape
from typing import Any
from urllib.parse import quote

from mpnb.runner.job import Record

__all__ = ["MARK", "index_page", "notebook_page", "page_name", "pairs", "table"]

MARK = "Written by mpnb"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 70em; margin: 2em auto; padding: 0 1em }
table { border-collapse: collapse; width: 100% } img { max-width: 100% }
th, td { text-align: left; vertical-align: top; padding: .4em .7em; border-bottom: 1px solid #ddd }
.failed, .unfinished { color: #b3261e }
"""


def pairs(values: dict[str, Any]) -> str:
    """Values on one line, as in `dx = 0.02, dt = 0.05`."""
    return ", ".join(
        f"{name} = {value:.6g}" if isinstance(value, float) else f"{name} = {value!r}"
        for name, value in values.items()
    )


def _field(value: object) -> object:
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, str) and value != "-inf" and re.match(r"\s*[=+\-@]|[\t\r]", value):
        return f"'{value}"  # or a spreadsheet would run it as a formula
    return value


def table(records: list[Record], before: list[str], after: list[str]) -> str:
    """CSV with a row a record: the fields `before`, parameters, results, the fields `after`."""
    columns: dict[str, tuple[str, str]] = {}
    for group in ("parameters", "results"):
        for name in dict.fromkeys(name for record in records for name in record[group]):
            taken = name in [*before, *columns, *after]
            columns[f"{group}.{name}" if taken else name] = group, name
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_field, [*before, *columns, *after]))
    for record in records:
        values = [record[group].get(name) for group, name in columns.values()]
        writer.writerow(map(_field, [*map(record.get, before), *values, *map(record.get, after)]))
    return text.getvalue()


def page_name(name: str) -> str:
    return f"{name}_.html" if name.lower() == "index" else f"{name}.html"


@functools.cache
def _exporter() -> Any:
    from nbconvert import HTMLExporter

    exporter = HTMLExporter()
    exporter.log.setLevel(logging.ERROR)  # it remarks on every figure without alternative text
    return exporter


def notebook_page(notebook: Any, name: str) -> str:
    with warnings.catch_warnings(action="ignore"):
        page, _ = _exporter().from_notebook_node(notebook, {"metadata": {"name": name}})
    page = re.sub(r'(<a href="[^":/]+)\.ipynb([#"])', r"\1.html\2", page)  # links between notebooks
    return f"{page}\n<!-- {MARK} -->\n"


def index_page(records: list[Record], table_name: str, plot: str | None = None) -> str:
    """A page that links each run's web page, notebook, record and figures."""

    def link(path: str, text: str) -> str:
        return f'<a href="{quote(path)}">{escape(text)}</a>'

    rows = []
    for record in records:
        name, base = record["notebook"], f"{record['folder']}/" if "folder" in record else ""
        title, files = escape(name), []
        if "finished" in record:
            title = link(base + page_name(name), name)
            files = [link(f"{base}{name}.{kind}", kind) for kind in ("ipynb", "json")]
            files += [link(base + f, f.removeprefix(f"figures/{name}-")) for f in record["figures"]]
        outcome = pairs(record["results"]) if record["status"] == "ok" else record["message"]
        cells = [title, escape(pairs(record["parameters"])), escape(outcome), " ".join(files)]
        status = escape(record["status"])
        when = escape(record.get("finished", "").replace("T", " ").replace("+00:00", " UTC"))
        rows.append(
            f"<tr><td>{'</td><td>'.join(cells)}</td>"
            f'<td class="{status}">{status}<br><small>{when}</small></td></tr>'
        )
    heads = "".join(f"<th>{h}</th>" for h in ("Notebook", "Parameters", "Results", "Files", "Run"))
    picture = f'<img src="{plot}" alt="The results against the parameters">' if plot else ""
    return "\n".join(
        [
            '<!DOCTYPE html><html lang="en"><meta charset="utf-8"><title>mpnb results</title>',
            f"<style>{_STYLE}</style><h1>mpnb results</h1>{picture}",
            f"<p>As a table: {link(table_name, table_name)}</p><table><tr>{heads}</tr>",
            *rows,
            f"</table></html><!-- {MARK} -->\n",
        ]
    )
