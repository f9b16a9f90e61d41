"""Defaults that a command's function and its flags share. This module imports nothing."""

RUN_OUT = "reports/latest"
RUN_MEMORY_MIB = 4096.0
BASELINE = "reports/baseline.csv"

COMPARE_OUT = "reports/compare"
COMPARE_TOL = 1e-6
COMPARE_BUDGET = 60.0

VERIFY_TOL = 1e-6
VERIFY_FALSE_ALARM_RATE = 1e-3
VERIFY_MAX_WORK = 5e10

DSMTS_METHODS = ("fsp", "ssa")
TRAJECTORY_POINTS = 101
