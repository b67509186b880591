"""InterUSS's package, in a Python environment of its own, and a copy of it that has its data."""

import os
import shutil
import subprocess
import tarfile
from pathlib import Path

from core.errors import AirlaneError, InvalidInput

PACKAGE, VERSION = "interuss-monitoring", "0.37.0"
_FIND = f"""
from importlib.metadata import distribution
found = distribution("{PACKAGE}")
print(found.version, found.locate_file("monitoring"))
"""


def check_archive(archive: Path) -> None:
    if not archive.is_file():
        raise InvalidInput(
            "--data", f"{archive} does not exist; name the archive of the qualifier's data in QUALIFIER_DATA"
        )


def installed_package(environment: Path, base_python: str) -> Path:
    """The folder of the package `monitoring`, which is installed first if `environment` lacks it."""
    python = environment / "bin" / "python"
    if not python.exists():
        _run("making the environment", find_python(base_python), "-m", "venv", str(environment))
    if not (answer := _find(python)):
        print(f"Installing {PACKAGE} {VERSION} in {environment} (about 630 MB).", flush=True)
        _run(f"installing {PACKAGE}", str(python), "-m", "pip", "install", "--quiet", f"{PACKAGE}=={VERSION}")
        answer = _find(python)
    version, _, folder = answer.partition(" ")
    if version != VERSION:
        raise InvalidInput("--environment", f"{environment} holds {PACKAGE} {version}, not {VERSION}")
    return Path(folder)


def find_python(command: str) -> str:
    """The Python 3.13 that `command` runs. Under pyenv the command exists, but works only if a version is chosen."""
    program = "import sys; print(sys.executable if sys.version_info[:2] == (3, 13) else '')"
    for variables in ({}, {"PYENV_VERSION": "3.13"}) if shutil.which(command) else ():
        found = subprocess.run([command, "-c", program], env=os.environ | variables, capture_output=True, text=True)
        if found.stdout.strip():
            return found.stdout.strip()
    raise InvalidInput("--python", f"{command} does not run Python 3.13; name one that does in QUALIFIER_PYTHON")


def copy_with_data(package: Path, archive: Path, folder: Path) -> None:
    """The wheel lacks the documents and data that the qualifier loads from beside its code."""
    shutil.copytree(package, folder / package.name)
    try:
        with tarfile.open(archive) as files:
            files.extractall(folder, filter="data")
    except (tarfile.TarError, EOFError) as error:
        raise InvalidInput("--data", f"{archive} is not a whole tar archive") from error
    if not (folder / package.name / "uss_qualifier" / "test_data" / "flight_intents").is_dir():
        raise InvalidInput("--data", f"{archive} lacks monitoring/uss_qualifier/test_data/flight_intents")


def _find(python: Path) -> str:
    return subprocess.run([python, "-I", "-c", _FIND], capture_output=True, text=True).stdout.strip()


def _run(task: str, *command: str) -> None:
    if subprocess.run(command).returncode:
        raise AirlaneError(f"{task} failed")
