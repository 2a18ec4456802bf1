"""OpenFlow's errors, and the changes that cause them, in plain words."""

from typing import NamedTuple

from os_ken.ofproto import ofproto_v1_3 as of

from flowround_controller.engine.pipeline import difference
from flowround_controller.engine.pipeline.rules import Rule

CAUSES = {
    (of.OFPET_FLOW_MOD_FAILED, of.OFPFMFC_TABLE_FULL): "the table is full",
    (of.OFPET_FLOW_MOD_FAILED, of.OFPFMFC_BAD_TABLE_ID): "it has no such table",
    (of.OFPET_FLOW_MOD_FAILED, of.OFPFMFC_EPERM): "it does not permit the change",
    (of.OFPET_METER_MOD_FAILED, of.OFPMMFC_OUT_OF_METERS): "it has no meters left",
    (of.OFPET_METER_MOD_FAILED, of.OFPMMFC_INVALID_METER): "it has no meter of that id",
    (of.OFPET_METER_MOD_FAILED, of.OFPMMFC_UNKNOWN_METER): "the meter does not exist",
    (of.OFPET_METER_MOD_FAILED, of.OFPMMFC_METER_EXISTS): "the meter exists already",
    (of.OFPET_METER_MOD_FAILED, of.OFPMMFC_BAD_RATE): "it cannot meter at that rate",
    (of.OFPET_METER_MOD_FAILED, of.OFPMMFC_BAD_BURST): "it cannot keep that burst size",
    (of.OFPET_BAD_ACTION, of.OFPBAC_BAD_OUT_PORT): "it has no such port",
    (of.OFPET_BAD_ACTION, of.OFPBAC_BAD_QUEUE): "it has no such queue",
    (of.OFPET_ROLE_REQUEST_FAILED, of.OFPRRFC_STALE): "it calls the request stale",
    (of.OFPET_BAD_REQUEST, of.OFPBRC_IS_SLAVE): "another controller is its master",
}
PORT_NAMES: dict[object, str] = {of.OFPP_NORMAL: "NORMAL", of.OFPP_CONTROLLER: "CONTROLLER"}
KINDS = {
    of.OFPET_HELLO_FAILED: "it does not speak OpenFlow 1.3",
    of.OFPET_BAD_REQUEST: "it does not support the request",
    of.OFPET_BAD_ACTION: "it does not support one of the actions",
    of.OFPET_BAD_INSTRUCTION: "it does not support one of the instructions",
    of.OFPET_BAD_MATCH: "it cannot match on one of the fields",
    of.OFPET_FLOW_MOD_FAILED: "it could not change the rule",
    of.OFPET_METER_MOD_FAILED: "it could not change the meter",
}


class Cause(NamedTuple):
    """The type and the code of a switch's error."""

    kind: int
    code: int

    def __str__(self) -> str:
        words = CAUSES.get(self) or KINDS.get(self.kind, "it gave no known reason")
        return f"{words} ({of.ofp_error_code_to_str(*self)})"

    def may_be_the_burst(self) -> bool:
        """Switches word a refused burst in several ways, some with codes of their own."""
        vague = of.OFPMMFC_UNKNOWN, of.OFPMMFC_BAD_COMMAND, of.OFPMMFC_BAD_BAND_VALUE
        is_known = self.kind == of.OFPET_METER_MOD_FAILED and self.code <= of.OFPMMFC_OUT_OF_BANDS
        return not is_known or self.code in (of.OFPMMFC_BAD_BURST, *vague)

    def is_about_a_port(self) -> bool:
        codes = of.OFPBAC_BAD_OUT_PORT, of.OFPBAC_BAD_ARGUMENT
        return self.kind == of.OFPET_BAD_ACTION and self.code in codes


def describe(change: difference.Change | None) -> str:
    match change:
        case difference.PutRule(rule):
            return f"the rule [{_rule(rule)}]"
        case difference.DeleteRule(key):
            return f"to delete the rule [{_rule(Rule(*key))}]"
        case difference.PutMeter(number, meter):
            unit = "packets a second" if meter.per_packet else "kbit/s"
            return f"meter {number} at {meter.rate} {unit}, with a burst of {meter.burst}"
        case difference.DeleteMeter(number):
            return f"to delete meter {number}"
    return "a request"


def _rule(rule: Rule) -> str:
    fields = [("table", int(rule.table)), ("priority", rule.priority), *rule.match]
    steps = [("meter", rule.meter), *rule.actions, ("goto", rule.goto and int(rule.goto))]
    words = [f"{name}={value}" for name, value in fields]
    done = [f"{name}:{PORT_NAMES.get(value, value)}" for name, value in steps if value is not None]
    return " ".join(words + done)
