import os
import shutil
import subprocess

import pytest
from helpers import ROOT, TIMEOUT

# Stands for a Python that has DOLFINx. The venv that it makes is empty, so the installation in it fails.
PYTHON = """#!/bin/sh
case "$*" in
    *samefile*) [ "$0" -ef .venv/bin/python ] ;;
    *sys.executable*) echo "$0" ;;
    "-m venv"*) mkdir .venv ;;
    "-m pip"*) exit 1 ;;
esac
"""
# Stands for micromamba, and makes an environment with that Python.
MICROMAMBA = """#!/bin/sh
mkdir -p .venv.conda/bin && cp other/bin/python.txt .venv.conda/bin/python
"""


def set_up(project, **variables):
    """With .venv activated. The old .venv has a file of the user's."""
    shutil.copytree(ROOT / "scripts", project / "scripts")
    (project / "scripts/system_packages.sh").write_text("install_system_packages() { :; }")
    folders = [project / ".venv/bin", project / "other/bin"]
    for folder in folders:
        folder.mkdir(parents=True)
        (folder / "python").write_text(PYTHON)
        (folder / "python").chmod(0o755)
    (project / ".venv/mine").touch()
    environment = {"PATH": os.pathsep.join([*map(str, folders), os.defpath]), **variables}
    script = ["bash", project / "scripts/setup.sh"]
    return subprocess.run(script, env=environment, capture_output=True, text=True, timeout=TIMEOUT)


def test_an_activated_venv_is_updated_in_place(tmp_path):
    done = set_up(tmp_path)
    assert "updating .venv" in done.stdout and done.returncode != 0
    assert (tmp_path / ".venv/mine").exists()


def test_a_replacement_that_fails_leaves_the_old_venv(tmp_path):
    done = set_up(tmp_path, PYTHON=str(tmp_path / "other/bin/python"))
    assert "back in place" in done.stderr and done.returncode != 0
    assert (tmp_path / ".venv/mine").exists() and not (tmp_path / ".venv.previous").exists()


@pytest.mark.parametrize("has_micromamba", [True, False])
def test_conda_forge_serves_where_there_is_no_wheel(tmp_path, has_micromamba):
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    (tmp_path / "scripts/system_packages.sh").write_text("install_system_packages() { :; }")
    (folder := tmp_path / "other/bin").mkdir(parents=True)
    programs = {"uname": "#!/bin/sh\necho Darwin arm64", "python.txt": PYTHON}
    for name, text in (programs | ({"micromamba": MICROMAMBA} if has_micromamba else {})).items():
        (folder / name).write_text(text)
        (folder / name).chmod(0o755)
    for name in ("bash", "dirname", "head", "ls", "rm", "mkdir", "cp"):  # and no conda of this machine
        (folder / name).symlink_to(shutil.which(name))
    (tmp_path / "mpi4py.py").write_text("raise ImportError")  # nor its DOLFINx
    script = [folder / "bash", tmp_path / "scripts/setup.sh"]
    done = subprocess.run(script, env={"PATH": str(folder)}, capture_output=True, text=True, timeout=TIMEOUT)
    assert (".venv.conda/bin/python and its DOLFINx" in done.stdout) == has_micromamba
    assert ("no DOLFINx wheel for Darwin arm64. Install micromamba" in done.stderr) != has_micromamba
