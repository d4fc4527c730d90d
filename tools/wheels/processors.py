"""Processors and compilers other than this machine's, by emulation and cross-compiling."""

import platform
import shutil
import sysconfig
from pathlib import Path

from tools.environment import PYPROJECT, group_requirements, run, say
from tools.wheels.bench import TOOLS, Bench, UnavailableError, expect, need

# Reaches every sampler's row loops, yet is short enough to emulate.
SMALL_JOB = """
import warnings, numpy, borps
warnings.simplefilter("ignore", borps.BorpsWarning)
model = borps.Model.from_formula("health ~ bmi + income", borps.datasets.health().head(400))
short = dict(draws=100, warmup=100, chains=1, rng=0)
fits = [model.fit(sampler=name, **short) for name in ("auto", "collapsed", "paper")]
joint = [model.fit_joint(form=name, **short) for name in ("flexible", "proportional")]
for fit in fits + joint:
    assert fit.coef("normal")["income"].item() > 0
for fit in joint:
    assert numpy.allclose(fit.predict_proba(draws=5).sum(axis=1), 1)
assert numpy.isfinite(fits[0].bootstrap(2, rng=0).estimates("spacing")).all()
print(borps.build_info()["cpu"])
"""
KERNEL_TESTS = ["tests/kernel/test_draws.py", "tests/kernel/test_targets.py", "-k", "baseline"]


def need_x86() -> None:
    """Give up on the step on any other machine."""
    if platform.machine() != "x86_64":
        raise UnavailableError("an x86-64 machine")


def translate_kernel(source: Path, code: Path) -> Path:
    """Write the C of a source tree's baseline kernel, if it is not there yet, and return it."""
    if not code.exists():
        TOOLS.require(PYPROJECT["build-system"]["requires"])
        package = source / "src/borps"
        options = ["--module-name", "borps._gibbs", "-X", "boundscheck=False", "-o", str(code)]
        TOOLS.run("cython", *options, "-I", package / "_kernel", package / "_gibbs.pyx", calm=True)
    return code


def compile_kernel(bench: Bench, package: Path, *compiler: str) -> None:
    """Replace an installed package's baseline kernel with this compiler's."""
    kernel = bench.source / "src/borps/_kernel"
    code = translate_kernel(bench.source, bench.folder / "_gibbs.c")
    library = package / "_gibbs.abi3.so"
    library.unlink()  # it may be a link into the installer's cache
    flags = "-std=c11 -O3 -fno-math-errno -fno-trapping-math -ffp-contract=fast -shared -fPIC"
    run(*compiler, *flags.split(), f"-I{kernel}", code, "-o", library, "-lm", calm=True)


def older_x86(bench: Bench) -> None:
    """Emulate CPUs without AVX and without AVX-512: each must pick its build and run."""
    need_x86()
    need("qemu-x86_64")
    # A forced BLAS kernel would be an illegal instruction that is none of ours.
    emulator = ["env", "-u", "OPENBLAS_CORETYPE", "-u", "BORPS_CPU"]
    # Under QEMU 7.2, NumPy's AVX2 argsort missorts or crashes. NumPy 2.4 calls that feature X86_V3.
    emulator += ["NPY_DISABLE_CPU_FEATURES=AVX2 X86_V3", "qemu-x86_64", "-cpu"]
    python = bench.minimal.scripts / "python"
    for cpu, build in {"Nehalem": "baseline", "Haswell": "avx2"}.items():
        output = run(*emulator, cpu, python, "-c", SMALL_JOB, cwd=bench.folder, calm=True)
        expect(output.split()[-1], build, f"the build on {cpu}")
        say(f"  {cpu}: {build}")


def fetch_arm_python(folder: Path) -> Path:
    """Unpack Debian's Python for arm64, leaving the system as it is. Return its root."""
    for name in ("lists/partial", "archives/partial"):
        (folder / name).mkdir(parents=True)
    (folder / "status").touch()
    settings = ["APT::Architecture=arm64", "APT::Architectures::=arm64"]
    settings += [f"Dir::State={folder}", f"Dir::State::status={folder}/status"]
    apt = ["apt-get", *(f"-o{setting}" for setting in [*settings, f"Dir::Cache={folder}"])]
    run(*apt, "update", calm=True)
    packages = ["python3", "libpython3-dev", "libstdc++6"]
    run(*apt, "install", "-y", "--download-only", "--no-install-recommends", *packages, calm=True)
    for package in folder.glob("archives/*.deb"):
        run("dpkg-deb", "--extract", package, folder / "root")
    return folder / "root"


def aarch64(bench: Bench) -> None:
    """Cross-compile the kernel for aarch64, and test its NEON code under emulation."""
    need("aarch64-linux-gnu-gcc", "qemu-aarch64")
    if platform.freedesktop_os_release()["ID"] != "debian":
        raise UnavailableError("Debian")
    root, site = fetch_arm_python(bench.folder / "arm"), bench.folder / "arm/site"
    headers = next(root.glob("usr/include/python3.*"))
    options = ["--target", str(site), "--python-platform", "aarch64-manylinux_2_28"]
    options += ["--python-version", headers.name.removeprefix("python")]
    libraries = [*PYPROJECT["project"]["dependencies"], *group_requirements("quick")]
    TOOLS.run("uv", "pip", "install", *options, *libraries, calm=True)
    shutil.unpack_archive(bench.wheel, site, "zip")
    flags = ["-DPy_LIMITED_API=0x030b0000", f"-I{headers}", f"-idirafter{headers.parent}"]
    compile_kernel(bench, site / "borps", "aarch64-linux-gnu-gcc", *flags)

    python = ["env", "-u", "OPENBLAS_CORETYPE", f"PYTHONPATH={site}", "qemu-aarch64"]
    python += ["-cpu", "neoverse-n1", "-L", str(root), str(root / "usr/bin/python3")]
    run(*python, "-c", SMALL_JOB, cwd=bench.folder, calm=True)
    bench.test("NEON", python, *KERNEL_TESTS)


def scalar(bench: Bench) -> None:
    """Test the fallback for processors with neither SSE2 nor NEON, on the full C API."""
    need_x86()
    target = bench.install("scalar", [bench.wheel, *group_requirements("quick")])
    package = next(target.folder.glob("lib/*/site-packages/borps"))
    compile_kernel(bench, package, "cc", "-U__SSE2__", f"-I{sysconfig.get_path('include')}")
    bench.test("scalar", [target.scripts / "python"], *KERNEL_TESTS)


def msvc_headers(bench: Bench) -> None:
    """Compile the headers' MSVC branches with Clang in MSVC's mode, which is not MSVC."""
    need("clang")
    folder = bench.folder / "msvc"
    folder.mkdir()
    # All that the headers use of Microsoft's C library.
    (folder / "math.h").touch()
    (folder / "string.h").write_text("void *memcpy(void *, const void *, size_t);")
    (folder / "use.c").write_text(
        '#include <stddef.h>\n#include "cpu.h"\n#include "simd.h"\n#include "polynomials.h"\n'
        "double use(double *x) {\n"
        "    return widest_build() + strip_total(strip_polynomial(x, 3, strip_load(x)));\n"
        "}\n"
    )
    command = ["clang", "--driver-mode=cl", "/c", "/std:c11", "/WX", "/clang:-ffreestanding"]
    command += ["/I.", f"/I{bench.source}/src/borps/_kernel", "use.c"]
    x86 = ["--target=x86_64-pc-windows-msvc", "-mxsave"]
    for options in (x86, [*x86, "/arch:AVX2"], [*x86, "/arch:AVX512"]):
        run(*command, *options, cwd=folder, calm=True)
