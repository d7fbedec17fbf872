"""Skips the tests that need a package which is not installed, and says at the end which those were.

With CHEBGPU_REQUIRE_PACKAGES set, as in CI, they fail.
"""

import collections
import os
import re

import pytest

_REASON = "needs the package "


def _skip_if_a_package_is_missing(error):
    while error is not None and not isinstance(error, ModuleNotFoundError):
        error = error.__cause__
    package = error and (error.name or "").partition(".")[0]
    if package and package != "chebgpu" and not os.environ.get("CHEBGPU_REQUIRE_PACKAGES"):
        pytest.skip(_REASON + package, allow_module_level=True)


class _Module(pytest.Module):
    def collect(self):
        try:
            return super().collect()
        except self.CollectError as error:
            _skip_if_a_package_is_missing(error)
            raise


def pytest_pycollect_makemodule(module_path, parent):
    return _Module.from_parent(parent, path=module_path)


def _skipping():
    try:
        return (yield)
    except ImportError as error:
        _skip_if_a_package_is_missing(error)
        raise


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup():
    return (yield from _skipping())


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    return (yield from _skipping())


def pytest_terminal_summary(terminalreporter):
    reasons = (str(report.longrepr) for report in terminalreporter.stats.get("skipped", ()))
    counts = collections.Counter(name for reason in reasons for name in re.findall(_REASON + r"(\w+)", reason))
    if counts:
        listed = ", ".join(f"{name} ({count})" for name, count in sorted(counts.items()))
        terminalreporter.write_line(f"Tests or whole files were skipped for lack of these packages: {listed}")
