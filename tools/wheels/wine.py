"""A Wine of the check's own, which shares no files or processes with the user's."""

import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tools.environment import run

LIBRARIES = [
    # Wine would offer to download .NET and a browser, add menu entries, and open a debugger.
    "mscoree,mshtml,winemenubuilder.exe,winedbg.exe=",
    # `platform` asks WMI for the system's version, which crashes Wine 8. It can do without.
    "wbemprox=",
    # Microsoft's C runtime, which comes with Python, has complex functions that NumPy needs.
    "ucrtbase=native,builtin",
]
# polars calls this function of Windows 10, which Wine 8 has only under an older name.
RANDOM_BYTES = "EXPORTS\nProcessPrng = advapi32.SystemFunction036\n"


def supply_random_bytes(folder: Path, compiler: str) -> None:
    """Give an older Wine the library that holds ProcessPrng."""
    library, exports = folder / "drive_c/windows/system32/bcryptprimitives.dll", folder / "prng.def"
    if not library.exists():
        exports.write_text(RANDOM_BYTES, encoding="utf-8")
        run(compiler, "-shared", "-o", library, exports, calm=True)


@contextmanager
def started(folder: Path, compiler: str) -> Iterator[list[str]]:
    """Start Windows 10 in a new folder, and give the words that run a program in it."""
    folder.mkdir()
    # No window opens without a display, and this locale gives the code page 1252.
    command = ["env", "-u", "DISPLAY", "-u", "WAYLAND_DISPLAY", "LC_ALL=C.UTF-8"]
    command += ["PYTHONUTF8=0", "PYTHONIOENCODING=", f"HOME={folder}", f"WINEPREFIX={folder}"]
    command += ["MPLBACKEND=Agg"]  # on Windows, Matplotlib takes for granted that it has a display
    command += ["WINEARCH=win64", "WINEDEBUG=-all", f"WINEDLLOVERRIDES={';'.join(LIBRARIES)}"]

    def control(*words: str, check: bool = True) -> None:
        # Wine's services outlive the command that starts them, and would hold a pipe open.
        nothing = subprocess.DEVNULL
        subprocess.run(
            [*command, *words], stdin=nothing, stdout=nothing, stderr=nothing, check=check
        )

    try:
        control("wineserver", "--persistent")
        control("wine", "wineboot", "--init")
        control("wine", "winecfg", "-v", "win10")
        supply_random_bytes(folder, compiler)
        yield [*command, "wine"]
    finally:
        # Each folder has a server of its own, so this ends only what was started here.
        control("wineserver", "--kill", check=False)
        control("wineserver", "--wait", check=False)
