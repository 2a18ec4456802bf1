"""Adds one server's bridge to a fabric file, and leaves the rest of the file as it was written."""

from pathlib import Path

import yaml

from flowround.errors import InputError
from flowround_controller.fabric.load import load_fabric
from flowround_controller.fabric.yaml_entries import MAX_FABRIC_BYTES, plain_yaml
from flowround_scheduler.textfile import read_text
from flowround_tools.bridge.describing import Description


def joined(path: Path, bridge: Description) -> tuple[str, list[str]]:
    """The file's text with the bridge in it, and warnings. The file need not exist yet."""
    is_piped = str(path) == "-"
    is_there = is_piped or path.exists()
    text = read_text(path, limit_bytes=MAX_FABRIC_BYTES) if is_there else ""
    if is_piped and not text.strip():
        raise InputError("standard input is empty: the command that should write the file failed")
    if not text.strip():
        return bridge.fabric, []
    before = load_fabric(path, text=text)
    for switch in before.switches:
        if switch.name == bridge.name or (switch.openflow and switch.dpid == bridge.dpid):
            raise InputError(
                f"{path} has the switch {switch.name} already, with this name or datapath id: "
                "give another --name, or remove that switch to describe it afresh"
            )
    known = {switch.name for switch in before.switches}
    peers = [line for name, line in bridge.peers.items() if name not in known]
    text = _with_switch(text, [*peers, *bridge.switch_lines], path)
    load_fabric(f"{path} with {bridge.name} added", text=text)
    warnings = []
    if bridge.first_table > before.first_table:
        warnings.append(
            f"{bridge.name} has rules of its own: set `first_table: {bridge.first_table}` in "
            f"{path}, so that flowround sits behind them, and attach every bridge again."
        )
    return text, warnings


def _with_switch(text: str, new: list[str], path: Path) -> str:
    """The text with the `new` lines at the end of its `switches`, indented to match."""
    root = yaml.compose(plain_yaml(text), Loader=yaml.BaseLoader)
    assert root is not None
    section = next((value for key, value in root.value if key.value == "switches"), None)
    if section is None or section.flow_style:
        raise InputError(
            f"{path} has no `switches:` with a line for each switch, so none can be added: "
            "rewrite it that way, or paste in what `flowround init` prints"
        )
    lines = text.removesuffix("\n").split("\n")
    indent = section.value[0][0].start_mark.column
    # The section ends where the next key begins, less the comments that belong to that key.
    starts = (key.start_mark.line for key, _ in root.value)
    last = section.value[-1][0].start_mark.line
    end = next((start for start in starts if start > last), len(lines))
    while lines[end - 1].strip() in ("", "...") or lines[end - 1].startswith("#"):
        end -= 1
    lines[end:end] = [" " * indent + line for line in new]
    return "".join(f"{line}\n" for line in lines)
