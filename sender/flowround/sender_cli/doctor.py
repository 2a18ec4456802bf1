"""`flowround doctor`"""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

from flowround.agent.requirements import Finding, examine
from flowround.sender_cli.help import flag
from flowround.sender_cli.output import JsonFlag, console, fail, print_json


def doctor(
    agent: bool = flag("--agent", "Check for the agent. The sender's package always does."),
    as_json: JsonFlag = False,
) -> None:
    """Say what this machine lacks for the lab or for the agent, and the cure."""
    findings = examine()
    result, verdict = summary(findings), ["This machine can run `flowround agent`."]
    failure = "`agent` cannot do its work here yet."
    if not agent and find_spec("flowround_lab"):
        lab = import_module("flowround_lab.requirements")
        lacks = [finding.need for finding in findings if not finding.met]
        result = summary(lab.examine()) | {"datapath": None, "agent": result}
        failure = "`demo` and `lab` cannot run here yet. The other commands need none of this."
        if result["ready"]:
            result["datapath"] = lab.choose_datapath()
            verdict = [f"This machine can run the lab, on the {result['datapath']} datapath."]
            if lack := lab.missing_for_kernel_datapath():
                verdict.append(f"The kernel datapath would need {lack}.")
            if lacks:
                verdict.append(f"The agent would need {' and '.join(lacks)}: see `doctor --agent`.")
            verdict.append("Try `flowround demo`.")
    if as_json:
        print_json(result)
    else:
        show(result, verdict)
    if not result["ready"]:
        fail(failure, status=1)


def summary(findings: list[Finding]) -> dict[str, Any]:
    checks = [{"need": f.need, "met": f.met, "cure": None if f.met else f.cure} for f in findings]
    return {"ready": all(finding.met for finding in findings), "checks": checks}


def show(result: dict[str, Any], if_ready: list[str]) -> None:
    out = console()
    for check in result["checks"]:
        word, style = ("ok     ", "green") if check["met"] else ("MISSING", "bold red")
        out.print(word, style=style, end="  ")
        cure = "" if check["met"] else f"\n         cure: {check['cure']}"
        out.print(check["need"] + cure, soft_wrap=True)
    if result["ready"]:
        out.print("", *if_ready, sep="\n")
