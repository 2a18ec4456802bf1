"""The processor time that a hypervisor gave to other machines. It spoils a measurement."""

from pathlib import Path

# Past this share, rounds come late and the switch falls behind, and figures say little.
TOLERABLE_SHARE = 0.05


def _ticks() -> tuple[int, int]:
    *used, stolen = map(int, Path("/proc/stat").read_text().split()[1:9])
    return stolen, sum(used) + stolen


class StolenTime:
    def __init__(self) -> None:
        self._began = _ticks()

    def share(self) -> float:
        """Of all cores' time since this object was made."""
        stolen, total = (now - then for now, then in zip(_ticks(), self._began, strict=True))
        return stolen / max(1, total)
