"""The controller: fabric file, round engine, OpenFlow app, request API and dashboard."""

__all__: list[str] = []
