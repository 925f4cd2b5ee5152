"""Sets up a virtual environment in .venv, then runs the demo or the tests. Needs only Python.

python3 tasks.py demo
python3 tasks.py test [--quick] [options of pytest]
"""

import hashlib
import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
HOME = ROOT / ".venv"
PROGRAMS = HOME / ("Scripts" if os.name == "nt" else "bin")
PYTHON = str(PROGRAMS / "python")
# The extra that each task needs, and its command.
TASKS = {
    "demo": ("", ["-m", "bandmorph", "demo"]),
    "test": ("[test]", ["-m", "pytest", "-n", "auto", "--maxprocesses=4", "--dist=loadgroup"]),
}


def install(extra: str) -> None:
    """Install the package for editing, unless this very set-up was done before."""
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + extra.encode())
    done = HOME / f"installed-{wanted.hexdigest()[:16]}"
    if done.exists():
        return
    print(f"Installing bandmorph{extra} into {HOME}", flush=True)
    if not any(PROGRAMS.glob("pip*")):
        venv.create(HOME, with_pip=True, symlinks=os.name != "nt")
    if uv := shutil.which("uv"):  # much faster, where there is one
        installer = [uv, "pip", "install", "--python", PYTHON]
    else:
        installer = [PYTHON, "-m", "pip", "install", "--disable-pip-version-check"]
    subprocess.run([*installer, "--quiet", "-e", f".{extra}"], cwd=ROOT, check=True)
    done.touch()


def main(task: str = "", *options: str) -> "int | str":
    if sys.version_info < (3, 11):  # noqa: UP036
        return f"bandmorph needs Python 3.11 or newer; this is {sys.version.split()[0]}."
    if task not in TASKS:
        return __doc__
    extra, command = TASKS[task]
    try:
        install(extra)
    except subprocess.CalledProcessError:
        return "The set-up failed; the lines above say why."
    environment = dict(os.environ, PATH=f"{PROGRAMS}{os.pathsep}{os.environ.get('PATH', '')}")
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # or each process compiles every import
    folder = ROOT if task == "test" else None
    return subprocess.run([PYTHON, *command, *options], cwd=folder, env=environment).returncode


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
