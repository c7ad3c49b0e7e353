"""Execute one notebook through papermill, in a kernel of this very Python."""

import copy
import json
import logging
import os
import re
import subprocess
import sys
import tempfile
import weakref
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nbformat
from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import AsyncKernelManager
from nbclient.exceptions import DeadKernelError

__all__ = ["Execution", "execute", "kill_all"]

KERNELSPEC = {"display_name": "Python 3", "language": "python", "name": "python3"}
_managers: weakref.WeakSet[Any] = weakref.WeakSet()


@dataclass
class Execution:
    notebook: Any
    error: str | None
    results: dict[str, Any]
    figures: dict[str, bytes]


def _manager(scratch: Path, cwd: Path, capture: bool, env: dict[str, str]) -> type:
    """A kernel manager that depends neither on installed kernels nor on the current directory."""
    argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    env = os.environ | env | {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    if capture:
        argv.append("--ext=mpnb.runner.capture")
        env["MPNB_CAPTURE"] = str(scratch / "captured")

    class Manager(AsyncKernelManager):
        @property
        def kernel_spec(self) -> KernelSpec:
            return KernelSpec(argv=argv, language="python")

        async def start_kernel(self, **options: Any) -> None:  # type: ignore[override]
            self.connection_file = str(scratch / "kernel.json")
            if os.name == "posix" and len(bytes(scratch)) < 90:  # a socket's path is limited
                self.transport, self.ip = "ipc", str(scratch / "k")  # no race for ports
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            await super().start_kernel(**options | quiet | {"cwd": str(cwd), "env": env})
            _managers.add(self)

    return Manager


def kill_all() -> None:
    """End the kernels that this process has started, in whichever thread."""
    for manager in list(_managers):
        if process := getattr(manager.provisioner, "process", None):
            process.kill()


def execute(
    notebook: Any,
    parameters: dict[str, Any],
    cwd: Path | None,
    *,
    capture: bool = True,
    progress: str | None = None,
    env: dict[str, str] | None = None,
) -> Execution:
    """Run a copy of the notebook. `progress` labels a bar; `capture` keeps figures and results."""
    import papermill  # slow to load, and a refused command has no use for it

    logging.getLogger("papermill").setLevel(logging.CRITICAL)  # we report failures ourselves
    notebook = copy.deepcopy(notebook)
    notebook.metadata.kernelspec = KERNELSPEC
    notebook.metadata.pop("widgets", None)
    error = None
    with tempfile.TemporaryDirectory(prefix="mpnb-") as name:
        scratch = Path(name)
        (scratch / "captured").mkdir()
        (scratch / "cwd").mkdir()
        output = scratch / "output.ipynb"
        try:
            papermill.execute_notebook(
                notebook,
                str(output).replace("{", "{{").replace("}", "}}"),  # papermill formats paths
                parameters,
                progress_bar=bool(progress) and {"desc": progress, "leave": False, "disable": None},
                kernel_manager_class=_manager(scratch, cwd or scratch / "cwd", capture, env or {}),
                record_timing=False,
                store_widget_state=False,
            )
        except papermill.PapermillExecutionError as failure:
            message = " ".join(failure.evalue.split()) or _failed_line(failure.traceback)
            if limit := re.search(r"raise mpnb\.settings\.(max_\w+)", message):
                message += f" From a shell, set MPNB_{limit[1].upper()}."
            error = f"cell In [{failure.exec_count}]: {failure.ename}: {message}"
        except RuntimeError as failure:
            cells = nbformat.read(output, as_version=4).cells
            begun = [cell for cell in cells if cell.metadata.papermill.start_time]
            count = sum(cell.cell_type == "code" and bool(cell.source.strip()) for cell in begun)
            dead = isinstance(failure, DeadKernelError)
            cause = "the kernel died, perhaps for lack of memory" if dead else failure
            error = f"cell In [{count}]: {cause}"
        notebook = nbformat.read(output, as_version=4)
        for key in ("input_path", "output_path"):
            notebook.metadata.papermill.pop(key, None)
        files = {path.name: path.read_bytes() for path in sorted((scratch / "captured").iterdir())}
    return Execution(notebook, error, json.loads(files.pop("results.json", "{}")), files)


def _failed_line(traceback: list[str]) -> str:
    """The line that the traceback points at: a bare assert has no other message."""
    lines = re.findall(r"-> *\d+ +(.*)", re.sub(r"\x1b\[[\d;]*m", "", "\n".join(traceback)))
    return lines[-1] if lines else "no message"
