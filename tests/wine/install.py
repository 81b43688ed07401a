"""Puts Windows's Python, with this checkout and its dependencies, under Wine in build/wine."""

import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
HOME = ROOT / "build/wine"
# Under Wine, Python cannot write to a file that Linux opened for it, so its output goes by pipes.
PIPED = ("bash", "-c", 'exec "$@" > >(cat) 2> >(cat >&2)', "bash")
PYTHON = (*PIPED, "wine", str(HOME / "python/python.exe"))
ENVIRONMENT = {
    "WINEPREFIX": str(HOME / "prefix"),
    "WINEDEBUG": "-all",
    # No .NET, browser, menu entries or debugger. numpy needs the C library that comes with Python.
    "WINEDLLOVERRIDES": "mscoree,mshtml,winemenubuilder.exe,winedbg.exe=;ucrtbase=n,b",
}

VERSION = "3.11"  # Later ones crash under Wine 8, in their WMI module.
COMPILER = "x86_64-w64-mingw32-gcc"
PROGRAMS = {
    "wine": "apt-get install wine wine64",
    COMPILER: "apt-get install gcc-mingw-w64-x86-64-win32",
    "micromamba": "it fetches Windows's Python from conda-forge",
}
# pip judges a dependency's marker by the system that it runs on, so those for Windows are named.
# So is pip itself, with which a test installs a plug-in.
FOR_WINDOWS = ["cffi", "colorama", "tzdata", "pip"]


def missing():
    """Say which program is not installed, if one is not."""
    absent = [f"{name} ({hint})" for name, hint in PROGRAMS.items() if not shutil.which(name)]
    return f"it needs {', '.join(absent)}" if absent else None


def install():
    """Do nothing if it was done before with the same packages."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    listed = map(Requirement, project["dependencies"] + extras["lab"] + extras["portable"])
    wanted = [f"{one.name}{one.specifier}" for one in listed if one.name != "slacerd"] + FOR_WINDOWS
    done, python = HOME / "installed.txt", HOME / "python"
    packages = python / "Lib/site-packages"
    if not done.exists() or done.read_text().split() != wanted:
        done.unlink(missing_ok=True)
        shutil.rmtree(python, ignore_errors=True)
        _run(
            *("micromamba", "create", "--quiet", "--yes", "--prefix", python),
            *("--platform", "win-64", "-c", "conda-forge", f"python={VERSION}"),
        )
        # Its own pip lands in lib/, which Wine would confuse with Lib/.
        shutil.rmtree(python / "lib", ignore_errors=True)
        _run(
            *(sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"),
            *("--no-compile", "--platform", "win_amd64", "--python-version", VERSION),
            *("--only-binary", ":all:", "--target", packages, *wanted),
        )
        library = python / "bcryptprimitives.dll"
        _run(COMPILER, "-shared", "-o", library, HERE / "prng.c", "-ladvapi32")
        _run("wine", "wineboot", "--init")
        _run("wine", "winecfg", "-v", "win10")
        done.write_text("\n".join(wanted))
    shutil.copy(HERE / "sitecustomize.py", packages)
    (packages / "slacerd.pth").write_text(windows_path(ROOT))


def windows_path(path):
    return "Z:" + str(path).replace("/", "\\")


def _run(*command):
    subprocess.run(command, check=True, env=os.environ | ENVIRONMENT)
