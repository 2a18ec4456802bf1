"""Changes as OpenFlow messages: a pure function.

os-ken's `OFPMatch` takes longer to build than a round takes to decide. So os-ken encodes each field
and each list of instructions once, and a rule is put together from those pieces.
"""

import struct
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from os_ken.ofproto import ofproto_protocol
from os_ken.ofproto import ofproto_v1_3 as of
from os_ken.ofproto import ofproto_v1_3_parser as parser

from flowround_controller.engine.pipeline import difference, rules
from flowround_controller.engine.pipeline.rules import Action, Match, Rule

OPENFLOW_13 = ofproto_protocol.ProtocolDesc(of.OFP_VERSION)
FLOW_MOD = struct.Struct(of.OFP_HEADER_PACK_STR + of.OFP_FLOW_MOD_PACK_STR0[1:])
# Enough of a packet for its Ethernet, VLAN, IP and transport headers.
PACKET_IN_BYTES = 128
PORT_MASK = 0xFFFFFFFF


def serialized(message: Any, xid: int) -> bytes:
    message.set_xid(xid)
    message.serialize()
    return bytes(message.buf)


def encode(change: difference.Change, xid: int) -> bytes:
    match change:
        case difference.PutRule(rule):
            return _flow_mod(of.OFPFC_ADD, rule, xid)
        case difference.DeleteRule(key):
            return _flow_mod(of.OFPFC_DELETE_STRICT, Rule(*key), xid)
        case difference.PutMeter(number, meter, is_new, allowed):
            unit = of.OFPMF_PKTPS if meter.per_packet else of.OFPMF_KBPS
            message = parser.OFPMeterMod(
                OPENFLOW_13,
                of.OFPMC_ADD if is_new else of.OFPMC_MODIFY,
                (unit | of.OFPMF_BURST | of.OFPMF_STATS) & allowed,
                number,
                [parser.OFPMeterBandDrop(meter.rate, meter.burst)],
            )
        case difference.DeleteMeter(number):
            message = parser.OFPMeterMod(OPENFLOW_13, of.OFPMC_DELETE, 0, number)
        case _:
            message = parser.OFPBarrierRequest(OPENFLOW_13)
    return serialized(message, xid)


def packet_out(frame: bytes, ports: Iterable[int], in_port: int = of.OFPP_CONTROLLER) -> Any:
    actions = [parser.OFPActionOutput(port) for port in ports]
    return parser.OFPPacketOut(OPENFLOW_13, of.OFP_NO_BUFFER, in_port, actions, frame)


def _flow_mod(command: int, rule: Rule, xid: int) -> bytes:
    adding = command == of.OFPFC_ADD
    body = _match(rule.match) + _instructions(rule.actions, rule.meter, rule.leave_by, rule.goto)
    # If someone else removes a rule that forwarding needs, we want to hear of it.
    watched = adding and not rule.is_of_one_flow and not rule.timeout_s
    head = FLOW_MOD.pack(
        of.OFP_VERSION,
        of.OFPT_FLOW_MOD,
        FLOW_MOD.size + len(body),
        xid,
        rules.COOKIE | rule.tag,
        0 if adding else rules.COOKIE_MASK,
        rule.table,
        command,
        0,
        rule.timeout_s,
        rule.priority,
        of.OFP_NO_BUFFER,
        of.OFPP_ANY,
        of.OFPG_ANY,
        of.OFPFF_SEND_FLOW_REM if watched else 0,
    )
    return head + body


@lru_cache(maxsize=4096)
def _match(match: Match) -> bytes:
    # In the order of their numbers, each field comes after its prerequisites.
    fields = b"".join(sorted(_field(name, value) for name, value in match))
    length = 4 + len(fields)
    return struct.pack("!HH", of.OFPMT_OXM, length) + fields + bytes(-length % 8)


@lru_cache(maxsize=4096)
def _field(name: str, value: Any) -> bytes:
    encoded = bytearray()
    of.oxm_serialize(*of.oxm_from_user(name, value), encoded, 0)
    return bytes(encoded)


@lru_cache(maxsize=4096)
def _instructions(
    actions: tuple[Action, ...], meter: int | None, leave_by: int | None, goto: int | None
) -> bytes:
    instructions = []
    if meter is not None:
        instructions.append(parser.OFPInstructionMeter(meter))
    if actions:
        applied = [_action(action) for action in actions]
        instructions.append(parser.OFPInstructionActions(of.OFPIT_APPLY_ACTIONS, applied))
    if leave_by is not None:
        instructions.append(parser.OFPInstructionWriteMetadata(leave_by, PORT_MASK))
    if goto is not None:
        instructions.append(parser.OFPInstructionGotoTable(goto))
    encoded = bytearray()
    for instruction in instructions:
        instruction.serialize(encoded, len(encoded))
    return bytes(encoded)


def _action(action: Action) -> Any:
    if action.kind == "dscp":
        return parser.OFPActionSetField(ip_dscp=action.value)
    if action.kind == "queue":
        return parser.OFPActionSetQueue(action.value)
    return parser.OFPActionOutput(action.value, PACKET_IN_BYTES)
