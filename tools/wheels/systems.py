"""Operating systems other than this machine's, by compiling against their C headers with Zig."""

import json
import shutil
import sysconfig
from pathlib import Path

from tools.environment import PYPROJECT, ROOT, say
from tools.wheels.bench import TOOLS, Bench, expect
from tools.wheels.processors import need_x86, translate_kernel

TARGETS = [
    "x86_64-windows-gnu",  # MinGW's headers, since Microsoft's may not be redistributed
    "x86_64-macos",
    "aarch64-macos",
    "x86_64-linux-musl",
    "aarch64-linux-musl",
]

# The one header of Python's that differs by system, cut to what the limited API reads.
PYCONFIG = """
#ifdef _WIN32
#define MS_WINDOWS
#define MS_WIN64
#define NT_THREADS
#define Py_ENABLE_SHARED
#define HAVE_DECLSPEC_DLL
#else
#define _GNU_SOURCE 1
#define _DARWIN_C_SOURCE 1
#define HAVE_UNISTD_H 1
#define HAVE_PTHREAD_H 1
#endif
#include <stddef.h>
#include <sys/types.h>
#define HAVE_SSIZE_T 1
#define HAVE_WCHAR_H 1
#define SIZEOF_INT __SIZEOF_INT__
#define SIZEOF_LONG __SIZEOF_LONG__
#define SIZEOF_LONG_LONG __SIZEOF_LONG_LONG__
#define SIZEOF_SIZE_T __SIZEOF_SIZE_T__
#define SIZEOF_VOID_P __SIZEOF_POINTER__
#define SIZEOF_WCHAR_T __SIZEOF_WCHAR_T__
"""


def kernel_builds(source: Path, folder: Path) -> dict[str, list[str]]:
    """Ask Meson for each build's definitions, dialect and instruction set."""
    TOOLS.require(["ninja", *PYPROJECT["build-system"]["requires"]])
    TOOLS.run("meson", "setup", folder, source, calm=True)
    targets = json.loads((folder / "meson-info/intro-targets.json").read_text(encoding="utf-8"))
    return {
        target["name"].partition(".")[0]: [
            flag for flag in part["parameters"] if flag.startswith(("-D", "-std", "-f", "-m"))
        ]
        for target in targets
        for part in target["target_sources"]
        if part.get("language") == "c"
    }


def cross_compile(bench: Bench, source: Path = ROOT) -> None:
    """Compile every kernel build for Windows, macOS and musl, without linking or running it."""
    need_x86()
    builds = kernel_builds(source, bench.folder / "meson")
    expect(sorted(builds), ["_gibbs", "_gibbs_avx2", "_gibbs_avx512"], "the builds")
    # The builds' C differs only in the module's name, so one translation serves all.
    code = translate_kernel(source, bench.folder / "cross.c")
    headers = Path(shutil.copytree(sysconfig.get_path("include"), bench.folder / "include"))
    (headers / "pyconfig.h").write_text(PYCONFIG, encoding="utf-8")
    # Unoptimised code is enough to show a missing name, or an intrinsic that a build lacks.
    command = ["-m", "ziglang", "cc", "-c", "-O0", "-g0", "-fno-sanitize=undefined", str(code)]
    command += [f"-I{headers}", f"-I{source}/src/borps/_kernel", "-o", f"{code}.o"]
    cache = {f"ZIG_{kind}_CACHE_DIR": str(bench.folder / "zig") for kind in ("GLOBAL", "LOCAL")}
    for target in TARGETS:
        names = list(builds) if target.startswith("x86_64") else ["_gibbs"]
        for name in names:
            TOOLS.run("python", *command, "-target", target, *builds[name], env=cache, calm=True)
        say(f"  {target}: {' '.join(names)}")
