"""Windows, as nearly as Linux allows: a wheel compiled by MinGW, run by CPython under Wine."""

import json
from pathlib import Path

from tools.environment import extra_requirements, group_requirements, run, say
from tools.wheels import wine
from tools.wheels.bench import TOOLS, Bench, expect, need
from tools.wheels.conda import fetch_python
from tools.wheels.installs import main_job
from tools.wheels.processors import need_x86

VERSION = "3.13"
COMPILER = "x86_64-w64-mingw32-gcc"
CROSS_FILE = f"""
[binaries]
c = '{COMPILER}'

[host_machine]
system = 'windows'
cpu_family = 'x86_64'
cpu = 'x86_64'
endian = 'little'
"""


def check(bench: Bench) -> None:
    """Build a Windows wheel with MinGW, and run the example and tests under Wine."""
    need_x86()
    need("micromamba", COMPILER, "wine", "wineserver")
    home = fetch_python(bench, "windows", "--platform=win-64", f"python={VERSION}")
    wheel = cross_build(bench, home)
    options = ["--target", str(home / "Lib/site-packages"), "--only-binary", ":all:"]
    options += ["--python-platform", "x86_64-pc-windows-msvc", "--python-version", VERSION]
    requirements = [f"{wheel}[all]", *group_requirements("test")]
    TOOLS.run("uv", "pip", "install", *options, *requirements, calm=True)

    with wine.started(bench.folder / "wine", COMPILER) as launcher:
        python = [*launcher, str(home / "python.exe")]
        say(f"  {wheel.name} on {run(*python, '-VV', calm=True).strip()}")
        # Output goes to a pipe, so it must fit the code page, as in `python job.py > log.txt`.
        encoding = run(*python, "-c", "import sys; print(sys.stdout.encoding)", calm=True)
        expect(encoding.strip(), "cp1252", "the encoding of a pipe")
        main_job(python, bench.commit)
        exchange_results(bench, python)
        bench.test_platform("Wine", python)


def cross_build(bench: Bench, home: Path) -> Path:
    """Build the wheel with the project's own backend, against the Windows Python in `home`."""
    # Meson cannot run that Python to ask about it, so it is described as in PEP 739.
    description = {
        "schema_version": "1.0",
        "base_prefix": str(home),
        "platform": "win-amd64",
        "language": {"version": VERSION},
        "implementation": {"name": "cpython"},
        "abi": {"flags": [], "extension_suffix": ".pyd", "stable_abi_suffix": ".pyd"},
        "libpython": {
            "dynamic": f"python{VERSION.replace('.', '')}.dll",
            "dynamic-stableabi": str(home / "python3.dll"),  # Meson 1.13 spells it with a hyphen
            "dynamic_stableabi": "python3.dll",
            "link_extensions": True,
        },
        "c_api": {"headers": "include"},
    }
    details, cross = bench.folder / "build-details.json", bench.folder / "mingw.ini"
    details.write_text(json.dumps(description), encoding="utf-8")
    cross.write_text(CROSS_FILE, encoding="utf-8")
    setup = [f"--cross-file={cross}", f"-Dpython.build_config={details}"]
    wheel = bench.build_commit(TOOLS, *(f"--config-setting=setup-args={each}" for each in setup))
    # meson-python names a wheel after the Python that runs the build.
    tags = ["--python-tag", "cp311", "--platform-tag", "win_amd64"]
    return wheel.with_name(TOOLS.run("wheel", "tags", "--remove", *tags, wheel, calm=True).strip())


def exchange_results(bench: Bench, windows: list[str]) -> None:
    """Store every kind of result on Linux and on Windows, and read it on the other."""
    wheel = bench.build_commit(TOOLS)
    libraries = [*extra_requirements("sklearn"), *extra_requirements("baselines")]
    linux = [str(bench.install("linux", [wheel, *libraries]).scripts / "python")]
    systems = {"Linux": linux, "Windows": windows}
    script = "tests/storage/exchange.py"
    for writer, reader in [("Linux", "Windows"), ("Windows", "Linux")]:
        stored = f"{writer}.pickle"
        run(*systems[writer], script, "write", stored, cwd=bench.commit, calm=True)
        output = run(*systems[reader], script, "check", stored, cwd=bench.commit, calm=True)
        say(f"  stored on {writer}, read on {reader}: {output.splitlines()[-1]}")
