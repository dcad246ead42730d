"""Imported by the process that workers are forked from, so that no job waits for these."""

import importlib

from fedsp.report.page import report_template

for module in ("filelock", "scipy.linalg", "scipy.special", "fedsp.client.masks"):
    importlib.import_module(module)
report_template()
