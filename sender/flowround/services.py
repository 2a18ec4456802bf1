"""Which flows belong to a service of the fabric file. The controller and the agents both ask."""

from fnmatch import fnmatchcase

from msgspec import Struct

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

    def has_cgroup(self, path: str) -> bool:
        """A unit's programs are in a cgroup of the unit's name, wherever systemd has put that."""
        return any(f"{path}/".startswith(f"{own}/") for own in self.cgroups) or any(
            fnmatchcase(part, unit) for unit in self.units for part in path.split("/")
        )


def by_port(services: tuple[Service, ...]) -> dict[int, Service]:
    return {
        port: service
        for service in services
        for first, last in service.ports
        for port in range(first, last + 1)
    }


def of_cgroup(services: tuple[Service, ...], path: str) -> Service | None:
    """The first service, in the fabric file's order, that the cgroup belongs to."""
    return next((service for service in services if service.has_cgroup(path)), None)
