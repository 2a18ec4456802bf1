"""Reads a switch's rules, meters, features and counters, as plain data."""

import asyncio
import struct
from collections.abc import Iterator
from typing import Any

from os_ken.ofproto import ofproto_v1_3 as of
from os_ken.ofproto import ofproto_v1_3_parser as parser

from flowround_controller.engine.pipeline import rules
from flowround_controller.engine.pipeline.counting import NOTHING, Count, MeterCount
from flowround_controller.engine.pipeline.difference import Holdings, MeterFlags
from flowround_controller.engine.pipeline.features import Features, Table, TableFeatures
from flowround_controller.engine.pipeline.rules import Action, Meter, Rule, match
from flowround_controller.fabric.model import Fabric
from flowround_controller.openflow.channel import Channel, RequestRefusedError

# Of a rule's statistics: the entry's length, the priority, the cookie, the packets and the bytes.
RULE_COUNT = struct.Struct("!H10xH10xQQQ")
# Of the same, up to the match: the entry's length, the table, the priority and the cookie.
RULE_HEAD = struct.Struct("!HB9xH10xQ16x")
# How a match and an instruction begin.
TYPE_AND_LENGTH = struct.Struct("!HH")
# Of a table's features: the entry's length, and the table's id.
TABLE_HEAD = struct.Struct("!HB")
PORT_COUNT = struct.Struct("!I20xQQ72x")
# Of a meter's statistics: its id, the entry's length, the packets and bytes that it has seen, and
# those that its first band dropped.
METER_COUNT = struct.Struct("!IH10xQQ8xQQ")
NOT_OURS = Action("unknown", 0)


async def read_holdings(channel: Channel) -> Holdings:
    found = Holdings(0)
    # Some switches misreport their band types, so only a refused meter shows that none can drop.
    for features in await _entries(channel, parser.OFPMeterFeaturesStatsRequest(channel)):
        flags = MeterFlags(features.capabilities & MeterFlags.ALL)
        found = Holdings(features.max_meter if MeterFlags.KBPS in flags else 0, meter_flags=flags)
    for part in await channel.ask(parser.OFPFlowStatsRequest(channel)):
        for entry, (_, table, priority, cookie) in _unpack([part], RULE_HEAD):
            if cookie & rules.COOKIE_MASK == rules.COOKIE:
                rule = _rule(parser.OFPFlowStats.parser(entry, 0))
                found.rules[rule.key] = rule
            else:
                _note_foreign_rule(found, table, priority, entry)
        # Decoding a long table would otherwise hold up the other switches' rounds.
        await asyncio.sleep(0)
    if found.max_meters:
        for meter in await _entries(channel, parser.OFPMeterConfigStatsRequest(channel)):
            band = meter.bands[0] if meter.bands else parser.OFPMeterBandDrop(0, 0)
            per_packet = bool(meter.flags & of.OFPMF_PKTPS)
            found.meters[meter.meter_id] = Meter(band.rate, band.burst_size, per_packet)
    return found


def _note_foreign_rule(found: Holdings, table: int, priority: int, entry: bytes) -> None:
    """Reads only the rule's key and its meter. os-ken knows few of a switch's extensions."""
    _, match_length = TYPE_AND_LENGTH.unpack_from(entry, RULE_HEAD.size)
    try:
        fields = match(**dict(parser.OFPMatch.parser(entry, RULE_HEAD.size).items()))
    except Exception:  # Its parser fails in many ways. Such a match cannot be one of ours.
        fields = match(unknown=entry[RULE_HEAD.size :][:match_length])
    found.foreign_rules.add((table, priority, fields))
    offset = RULE_HEAD.size + match_length + -match_length % 8
    while offset + 8 <= len(entry):
        kind, length = TYPE_AND_LENGTH.unpack_from(entry, offset)
        if kind == of.OFPIT_METER:
            found.foreign_meters.add(int.from_bytes(entry[offset + 4 : offset + 8], "big"))
        offset += max(length, 8)


async def count_rules_in_table_0(channel: Channel) -> tuple[int, int, int]:
    """How many there are, how many are ours, and how many outrank all of ours."""
    parts = await _parts(channel, parser.OFPFlowStatsRequest(channel, table_id=0))
    heads = [(priority, cookie) for _, (_, _, priority, cookie) in _unpack(parts, RULE_HEAD)]
    ours = sum(cookie & rules.COOKIE_MASK == rules.COOKIE for _, cookie in heads)
    return len(heads), ours, sum(priority > rules.FLOW_PRIORITY for priority, _ in heads)


async def read_queues(channel: Channel) -> dict[int, set[int]]:
    queues: dict[int, set[int]] = {}
    for entry in await _entries(channel, parser.OFPQueueStatsRequest(channel)):
        queues.setdefault(entry.port_no, set()).add(entry.queue_id)
    return queues


async def read_description(channel: Channel) -> str:
    for entry in await _entries(channel, parser.OFPDescStatsRequest(channel)):
        return b" ".join((entry.mfr_desc, entry.hw_desc, entry.sw_desc)).decode(errors="replace")
    return ""


async def read_features(channel: Channel, fabric: Fabric) -> Features:
    """Only the tables that we might use are decoded, of the megabytes that a switch may send."""
    if fabric.pipeline is not None or channel.tables < fabric.first_table + len(Table):
        return Features(channel.tables)
    parts = await _parts(channel, parser.OFPTableFeaturesStatsRequest(channel, 0, []))
    described = {
        table: _table_features(parser.OFPTableFeaturesStats.parser(entry, 0))
        for entry, (_, table) in _unpack(parts, TABLE_HEAD)
        if table - fabric.first_table in range(len(Table))
    }
    return Features(channel.tables, described or None)


async def read_rule_counts(channel: Channel, table: int) -> dict[int, Count]:
    """Counters are read many times a second, so they are picked out without decoding the rules.

    A flow has several rules where it enters by a bond or is pinned to a path. They are summed.
    """
    request = parser.OFPFlowStatsRequest(
        channel, table_id=table, cookie=rules.COOKIE, cookie_mask=rules.COOKIE_MASK
    )
    counts: dict[int, Count] = {}
    for _, (_, priority, cookie, *count) in _unpack(await channel.ask(request), RULE_COUNT):
        if priority >= rules.LOWEST_FLOW_PRIORITY and (tag := cookie & rules.TAG_MASK):
            counts[tag] = counts.get(tag, NOTHING).plus(Count(*count))
    return counts


async def read_port_bytes(channel: Channel) -> dict[int, tuple[int, int]]:
    """The bytes that each port has received and sent."""
    parts = await _parts(channel, parser.OFPPortStatsRequest(channel))
    return {port: (rx, tx) for _, (port, rx, tx) in _unpack(parts, PORT_COUNT, None)}


async def read_meter_counts(channel: Channel) -> dict[int, MeterCount]:
    parts = await _parts(channel, parser.OFPMeterStatsRequest(channel))
    return {
        meter: MeterCount(Count(packets, size).minus(Count(*dropped)), Count(*dropped))
        for _, (meter, _, packets, size, *dropped) in _unpack(parts, METER_COUNT, 1)
    }


def _unpack(
    parts: list[bytes], head: struct.Struct, length_field: int | None = 0
) -> Iterator[tuple[bytes, tuple[Any, ...]]]:
    """Each entry of a reply, with the fields of its head. One of those may be its length."""
    for part in parts:
        start = of.OFP_MULTIPART_REPLY_SIZE
        while start + head.size <= len(part):
            fields = head.unpack_from(part, start)
            end = start + (head.size if length_field is None else max(fields[length_field], 8))
            yield part[start:end], fields
            start = end


async def _parts(channel: Channel, request: Any) -> list[bytes]:
    """Nothing, from a switch that does not support the request."""
    try:
        return await channel.ask(request)
    except RequestRefusedError:
        return []


async def _entries(channel: Channel, request: Any) -> list[Any]:
    entries = []
    for part in await _parts(channel, request):
        body = getattr(channel.decode(part), "body", [])
        entries.extend(body if isinstance(body, list) else [body])
        await asyncio.sleep(0)
    return entries


def _table_features(entry: Any) -> TableFeatures:
    properties = {found.type: found for found in entry.properties}
    next_tables = getattr(properties.get(of.OFPTFPT_NEXT_TABLES), "table_ids", ())
    fields = getattr(properties.get(of.OFPTFPT_MATCH), "oxm_ids", ())
    names = frozenset(field.type for field in fields)
    return TableFeatures(entry.max_entries, frozenset(next_tables), names, entry.metadata_write > 0)


def _rule(entry: Any) -> Rule:
    key = entry.table_id, entry.priority, match(**dict(entry.match.items()))
    rule = Rule(*key, timeout_s=entry.hard_timeout, tag=entry.cookie & rules.TAG_MASK)
    for instruction in entry.instructions:
        if instruction.type == of.OFPIT_METER:
            rule = rule._replace(meter=instruction.meter_id)
        elif instruction.type == of.OFPIT_GOTO_TABLE:
            rule = rule._replace(goto=instruction.table_id)
        elif instruction.type == of.OFPIT_WRITE_METADATA:
            rule = rule._replace(leave_by=instruction.metadata)
        elif instruction.type == of.OFPIT_APPLY_ACTIONS:
            rule = rule._replace(actions=(*rule.actions, *map(_action, instruction.actions)))
        else:
            rule = rule._replace(actions=(*rule.actions, NOT_OURS))
    return rule


def _action(action: Any) -> Action:
    if action.type == of.OFPAT_OUTPUT:
        return Action("output", action.port)
    if action.type == of.OFPAT_SET_QUEUE:
        return Action("queue", action.queue_id)
    if action.type == of.OFPAT_SET_FIELD and action.key == "ip_dscp":
        return Action("dscp", action.value)
    return NOT_OURS
