import re
import runpy
import subprocess
import sys
import sysconfig
import tomllib
from pathlib import Path
from unittest.mock import Mock

import pytest

import borps

ROOT = Path(__file__).parents[1]


def test_every_statement_of_the_version_agrees():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    citation = (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert borps.__version__ == project["version"]
    assert re.findall(r"^version: (.+)$", citation, flags=re.MULTILINE) == [project["version"]]


@pytest.mark.parametrize("hook", ["build_sdist", "build_wheel", "build_editable"])
@pytest.mark.parametrize(
    ("platform", "located", "given", "wanted"),
    [
        ("win-amd64", b"C:/VS\r\n", None, ["--vsenv"]),
        ("win-amd64", b"C:/VS\r\n", "-Dboundscheck=true", ["-Dboundscheck=true", "--vsenv"]),
        ("win-amd64", b"C:/VS\r\n", ["-Dvsenv=false"], ["-Dvsenv=false"]),
        ("win-amd64", b"", None, None),  # Visual Studio without its C compiler
        ("win-amd64", None, None, None),  # no Visual Studio
        ("mingw_x86_64_ucrt_gnu", b"C:/VS\r\n", None, None),
        ("linux-x86_64", None, None, None),
    ],
)
def test_the_build_asks_for_msvc_only_where_it_will_work(
    monkeypatch, tmp_path, hook, platform, located, given, wanted
):
    if located is not None:
        folder = tmp_path / "Microsoft Visual Studio/Installer"
        folder.mkdir(parents=True)
        (folder / "vswhere.exe").touch()
    mesonpy = Mock()
    monkeypatch.setenv("PROGRAMFILES(X86)", str(tmp_path))
    monkeypatch.setitem(sys.modules, "mesonpy", mesonpy)
    monkeypatch.setattr(sysconfig, "get_platform", lambda: platform)
    monkeypatch.setattr(subprocess, "run", Mock(return_value=Mock(returncode=0, stdout=located)))
    settings = {"build-dir": "build"} | ({"setup-args": given} if given else {})
    runpy.run_path(str(ROOT / "tools/backend.py"))[hook]("dist", settings)
    passed = getattr(mesonpy, hook).call_args.args[1]
    assert passed == {"build-dir": "build"} | ({"setup-args": wanted} if wanted else {})


DOWNSTREAM = """
import borps


def slope(result: borps.Result) -> float:
    return float(result.summary("normal", simultaneous=True)["estimate"].iloc[0])


def report(model: borps.Model) -> tuple[str, list[str], float]:
    fit = model.fit_plausible(scale="normal")
    return borps.table({"a": fit}).to_latex(), fit.warnings, slope(fit)
"""


@pytest.mark.slow
def test_a_downstream_program_is_type_checked_against_the_installed_package(tmp_path):
    api = pytest.importorskip("mypy.api")

    def check(code):
        (tmp_path / "program.py").write_text(code, encoding="utf-8")
        options = ["--strict", "--config-file=", f"--cache-dir={tmp_path / 'cache'}"]
        return api.run([*options, str(tmp_path / "program.py")])[0]

    assert "Success" in check(DOWNSTREAM)
    assert "nromal" in check(DOWNSTREAM.replace('scale="normal"', 'scale="nromal"'))
