"""Which flows belong to a service of the fabric file. The controller and the agents both ask."""

from fnmatch import fnmatchcase

from msgspec import Struct

from flowround.units import format_rate

MAX_SERVICES = 64


class Service(Struct, frozen=True, omit_defaults=True):
    """Traffic that the operator has named, and how it is to be treated.

    Attributes:
        ports: The first and the last of each range. A port may be at either end of a flow.
        units: The names of systemd units, or shell patterns for them.
        cgroups: Paths from the top of the hierarchy. Each covers all the cgroups below it.
        cap_bps: The most payload that all hosts together may send.
        protect: It is never held, and scheduled flows leave it room.
        jobs: What one client has under way with it at the same time is one job.
    """

    name: str
    ports: tuple[tuple[int, int], ...] = ()
    units: tuple[str, ...] = ()
    cgroups: tuple[str, ...] = ()
    weight: float | None = None
    cap_bps: int | None = None
    protect: bool = False
    jobs: bool = False

    def treatment(self) -> str:
        """Its settings in words, such as "protected, weight 2". Empty if it has none."""
        settings = {
            "protected": self.protect,
            f"weight {self.weight or 1:g}": self.weight,
            f"at most {format_rate(self.cap_bps or 0)} in all": self.cap_bps,
            "one job for each client": self.jobs,
        }
        return ", ".join(words for words, is_set in settings.items() if is_set)

    def has_cgroup(self, path: str) -> bool:
        """A unit's programs are in a cgroup of the unit's name, wherever systemd has put that."""
        return any(f"{path}/".startswith(f"{own}/") for own in self.cgroups) or any(
            fnmatchcase(part, unit) for unit in self.units for part in path.split("/")
        )


def of_cgroup(services: tuple[Service, ...], path: str) -> Service | None:
    """The first service, in the fabric file's order, that the cgroup belongs to."""
    return next((service for service in services if service.has_cgroup(path)), None)
