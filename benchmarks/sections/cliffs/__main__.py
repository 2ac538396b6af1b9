"""Print the cases of some calls, and leave the page alone."""

import argparse

from benchmarks.extra import use_core_alone
from benchmarks.sections.cliffs import CALLS, main

parser = argparse.ArgumentParser(prog="python -m benchmarks.sections.cliffs", description=__doc__)
parser.add_argument("calls", nargs="+", choices=CALLS)
use_core_alone()
main(parser.parse_args().calls)
