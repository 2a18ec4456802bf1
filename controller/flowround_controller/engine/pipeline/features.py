"""What a switch can do, and the choice of a pipeline and a forwarding that fit it."""

from enum import IntEnum
from typing import NamedTuple

from flowround_controller.engine.pipeline.meters import LARGEST_BURST_KBIT
from flowround_controller.fabric.model import LAST_TABLE, Fabric, Forwarding, PipelineName


class Table(IntEnum):
    """The tables of the multi-table pipeline, counted from the fabric's `first_table`.

    A packet passes them in order, and skips FLOW while the gate is shut. A hold meter comes before
    the ingress cap, so that a flow that is held back cannot use up the allowance of the port that
    it shares with a flow that is sending.
    """

    SOURCE = 0
    GATE = 1
    FLOW = 2
    INGRESS = 3
    FORWARD = 4


class TableFeatures(NamedTuple):
    """What a switch says of one table. `fields` names the header fields that it can match."""

    max_rules: int
    next_tables: frozenset[int]
    fields: frozenset[str]
    writes_metadata: bool


class Features(NamedTuple):
    """A switch is thought to do anything, until it says otherwise or refuses.

    Attributes:
        described: The features of the tables that we might use, or None if it does not tell.
        has_normal: Whether it forwards by its own logic when told to output to NORMAL.
        refused: The pipelines whose rules it has refused.
    """

    tables: int = LAST_TABLE + 1
    described: dict[int, TableFeatures] | None = None
    max_burst_kbit: int = LARGEST_BURST_KBIT
    has_normal: bool = True
    refused: frozenset[PipelineName] = frozenset()


class Layout(NamedTuple):
    """How one switch is used."""

    pipeline: PipelineName
    forwarding: Forwarding
    first_table: int

    @property
    def has_rules(self) -> bool:
        return self.pipeline != "grants"

    @property
    def uses_normal(self) -> bool:
        return self.has_rules and self.forwarding.kind == "normal"

    @property
    def flow_table(self) -> int:
        return self.first_table + (Table.FLOW if self.pipeline == "multi-table" else 0)

    @property
    def forward_table(self) -> int:
        return self.first_table + (Table.FORWARD if self.pipeline == "multi-table" else 0)


NEEDED_FIELDS = {
    Table.SOURCE: {"in_port", "eth_src", "eth_type", "vlan_vid", "ipv4_src"},
    Table.FLOW: {"in_port", "ipv4_src", "ipv4_dst", "tcp_src", "tcp_dst"},
    Table.INGRESS: {"in_port"},
    Table.FORWARD: {"eth_dst"},
}


def choose_layout(fabric: Fabric, features: Features) -> Layout:
    """The most capable pipeline that the file allows and the switch has not ruled out.

    Switches describe themselves loosely, so the last pipeline with rules is tried whatever they
    say. Grants alone are what is left when that is refused too.
    """
    by_itself = features.has_normal and not fabric.is_openflow_mesh
    forwarding = fabric.forwarding or Forwarding("normal" if by_itself else "own")
    choices: list[PipelineName] = [fabric.pipeline or "one-table"]
    if fabric.pipeline is None and lack_for_multi_table(fabric, features) is None:
        choices.insert(0, "multi-table")
    left = [pipeline for pipeline in choices if pipeline not in features.refused]
    return Layout(left[0] if left else "grants", forwarding, fabric.first_table)


def lack_for_multi_table(fabric: Fabric, features: Features) -> str | None:
    """Why the switch, by its own description, cannot hold the multi-table pipeline."""
    if features.tables < (needed := fabric.first_table + len(Table)):
        return f"it has {features.tables} of the {needed} tables needed"
    for table in Table if features.described else ():
        number = fabric.first_table + table
        found = (features.described or {}).get(number)
        if found is None or not found.max_rules:
            return f"its table {number} takes no rules"
        if table != Table.FORWARD and number + 1 not in found.next_tables:
            return f"its table {number} cannot send packets on to table {number + 1}"
        if missing := NEEDED_FIELDS.get(table, set()) - found.fields:
            return f"its table {number} cannot match {', '.join(sorted(missing))}"
        if table == Table.FLOW and fabric.is_openflow_mesh and not found.writes_metadata:
            return f"its table {number} cannot write metadata"
    return None
