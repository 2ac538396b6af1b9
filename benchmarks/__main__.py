"""Run benchmarks, and write each one's section into docs/benchmarks.md."""

import argparse
import importlib

from benchmarks.cache import DataUnavailable, cache_directory
from benchmarks.report import publish
from benchmarks.selection import NoSuchRow

# Each is a module whose `main()` returns a `Section`; the page has them in this order.
BENCHMARKS = (
    "svd",
    "workloads",
    "sketches",
    "kernels",
    "graphs",
    "eigenpairs",
    "estimators",
    "gaps",
    "large_data",
    "streams",
    "backed",
    "calibration",
    "sweep",
)
# Their `main` takes the text that a row's label must contain.
SELECTABLE = ("workloads", "streams", "graphs", "estimators", "sweep")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="name", help=f"any of {', '.join(BENCHMARKS)} (default: all)"
    )
    parser.add_argument(
        "--print-only", action="store_true", help="leave docs/ alone; figures go to the cache"
    )
    parser.add_argument(
        "--rows",
        metavar="TEXT",
        help=f"run only the rows of {' or '.join(SELECTABLE)} whose label contains TEXT; "
        "implies --print-only",
    )
    arguments = parser.parse_args()
    selection = [] if arguments.rows is None else [arguments.rows]
    for name in arguments.names:
        if name not in BENCHMARKS:
            parser.error(f"{name!r} is not a benchmark; choose from {', '.join(BENCHMARKS)}")
    names = arguments.names or BENCHMARKS
    if selection and not set(names) <= set(SELECTABLE):
        parser.error(f"--rows works only with {' and '.join(SELECTABLE)}; name one of them")
    for name in names:
        try:
            section = importlib.import_module(f"benchmarks.{name}").main(*selection)
        except (DataUnavailable, NoSuchRow) as error:
            raise SystemExit(str(error)) from None
        if arguments.print_only or selection:
            section.save_figures(cache_directory() / "figures")
        else:
            publish(name, section, BENCHMARKS)


if __name__ == "__main__":
    main()
