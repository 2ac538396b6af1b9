"""Measure sections of docs/benchmarks.md, then draw the page from the latest figures of each."""

import argparse
import time
from multiprocessing import get_context

from benchmarks import page, results
from benchmarks.results import SECTIONS


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="name", help=f"any of {', '.join(SECTIONS)} (default: all)"
    )
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--print-only", action="store_true", help="leave docs/ alone")
    mode.add_argument("--draw-only", action="store_true", help="measure nothing")
    arguments = parser.parse_args()
    for name in arguments.names:
        if name not in SECTIONS:
            parser.error(f"{name!r} is not a section; choose from {', '.join(SECTIONS)}")
    names = [] if arguments.draw_only else arguments.names or SECTIONS
    if failed := [name for name in names if not _measure(name)]:
        raise SystemExit(f"docs/ is unchanged; run the failed sections again: {' '.join(failed)}")
    if arguments.print_only:
        return
    if missing := [name for name in SECTIONS if not results.path_of(name).exists()]:
        print(f"docs/ is unchanged until these are measured too: {' '.join(missing)}")
    else:
        page.publish([results.load(name) for name in SECTIONS])


def _measure(name: str) -> bool:
    """In a process of its own, so that neither its memory, its threads nor a crash outlives it."""
    start = time.perf_counter()
    process = get_context("spawn").Process(target=results.measure, args=[name])
    process.start()
    process.join()
    outcome = "failed after" if process.exitcode else "took"
    print(f"The section {name} {outcome} {time.perf_counter() - start:.0f} s.\n", flush=True)
    return not process.exitcode


if __name__ == "__main__":
    main()
