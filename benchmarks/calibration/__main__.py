"""Calibrate one subject, or repeat one of its cases. The page is left alone."""

import argparse

from benchmarks import calibration
from benchmarks.report import Section

parser = argparse.ArgumentParser(prog="python -m benchmarks.calibration", description=__doc__)
parser.add_argument("subject", choices=calibration.SUBJECTS)
parser.add_argument("--seed", type=int, help="run this case alone")
arguments = parser.parse_args()
if arguments.seed is None:
    outcomes = calibration.run([arguments.subject])
    Section(arguments.subject).table(calibration.HEADER, calibration.rows(outcomes))
else:
    print(*calibration.run_case(arguments.subject, arguments.seed), sep="\n")
