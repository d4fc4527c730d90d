"""Run the named parts, or all of those on speed, and print Markdown tables."""

import argparse
import importlib
import os
import platform

import borps

SPEED_PARTS = ["peers", "reports", "builds", "threads", "scaling", "latency"]
OTHER_PARTS = ["mix", "joint", "groups", "survey", "sizes"]


def main() -> None:
    """Read the command line and run each part."""
    parser = argparse.ArgumentParser(prog="python dev.py benchmark", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(SPEED_PARTS + OTHER_PARTS)}")
    parts = parser.parse_args().parts or SPEED_PARTS
    if unknown := set(parts) - {*SPEED_PARTS, *OTHER_PARTS}:
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    print(f"{borps.build_info()} on {platform.platform()}, {os.cpu_count()} cores")
    for part in parts:
        print(f"\n## {part}\n", flush=True)
        importlib.import_module(f"benchmarks.{part}").main()


if __name__ == "__main__":
    main()
