"""Imported by the process that workers are forked from, so that no job waits for these."""

import importlib

from cryptography.hazmat.backends import default_backend

from fedsp.report.page import report_template

_MODULES = (
    "fedsp.client.masks",
    "fedsp.report.run_page",
    "filelock",
    "grpc.experimental",
    "resource",
    "scipy.linalg",
    "scipy.special",
)

for module in _MODULES:
    importlib.import_module(module)
default_backend()  # which the first use of a key would import
report_template()
