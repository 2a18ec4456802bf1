"""Chromium for tests. It talks only to the address that a test opens."""

import shutil
from pathlib import Path

QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-domain-reliability",
    "--disable-sync",
    "--disable-gpu",
    "--no-first-run",
    "--no-pings",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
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
