"""Chromium for tests. It talks only to the address that a test opens."""

import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

expect.set_options(timeout=20_000)

QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-domain-reliability",
    "--disable-sync",
    "--disable-gpu",
    "--no-first-run",
    "--no-pings",
    "--no-proxy-server",
]


def is_snap(program):
    """Ubuntu's is a link into /snap, or a short script that starts the snap."""
    with Path(program).open("rb") as file:
        start = file.read(4096)
    return program.startswith("/snap/") or (start.startswith(b"#!") and b"/snap/bin" in start)


def find_chromium(playwright):
    """The system's, unless it is a snap. Else Playwright's own, if that is installed."""
    found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    own = playwright.chromium.executable_path
    return next((path for path in found if not is_snap(path)), own if Path(own).exists() else None)


@contextmanager
def open_chromium(host="127.0.0.1"):
    with sync_playwright() as playwright:
        program = find_chromium(playwright)
        if program is None:
            in_ci = os.environ.get("CI", "").lower() in ("true", "1")
            (pytest.fail if in_ci else pytest.skip)("there is no Chromium: `make test` installs it")
        only_host = f"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {host}"
        yield playwright.chromium.launch(executable_path=program, args=[*QUIET, only_host])
