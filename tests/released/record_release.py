"""Has a release write its files and list what it offers. Run it with that release's Python:

    CHECKOUT/.venv/bin/python tests/released/record_release.py CHECKOUT NAME

It needs the lab. Run it once for a new release, and never to make a failing test pass.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import surface
from recordings import read_recording

from flowround_lab import isolation
from flowround_lab.openvswitch import OpenVSwitch
from flowround_scheduler import read_flows

HERE = Path(__file__).parent.resolve()
REAL = "--capacity 20Mbit/s --round 10ms"
BY_HAND = {
    "sizes.txt": "1 1 0\n7.3 1 0.35\n90 1 1\n",
    "weighted.csv": "id,src,dst,size,start,deadline,group,weight\n"
    "a,h1,h2,80kB,0,1s,job,4\nb,h3,h2,30kB,5ms,,job,4\nc,h1,h3,50kB,0,,,0.5\n",
    "watch.yaml": f"mode: watch\nobjective: group\n{surface.FABRIC}",
    "trial.yaml": f"mode: trial\ntrial: {{period: 90s, seed: 7}}\n{surface.FABRIC}",
}
GENERATED = {
    "unit.csv": "poisson --ports 3 --load 0.9 --duration 4",
    "restores.jsonl": "restores --ports 5 --sizes 40kB --duration 50ms",
    "shuffle.tsv": "shuffle --ports 3 --sizes 30kB",
}
# Each recording, with the flags of its controller.
RECORDINGS = {"recorded.csv": (), "recorded.jsonl": ("--trial", "1s")}
# Each schedule, with the command that makes it and the flows that it is for.
SCHEDULES = {
    "unit-plan.csv": ("plan", "unit.csv"),
    "weighted-plan.json": ("plan", f"weighted.csv {REAL}"),
    "group-plan.json": ("plan --objective group", f"restores.jsonl {REAL}"),
    "recorded-srpt.csv": ("simulate --policy srpt", f"recorded.csv {REAL}"),
}
SWEEP = "sweep --load 0.9 --seeds 2 --policy lp,srpt --workers 1"
SWEEPS = {
    "unit-sweep": f"{SWEEP} --ports 3 --duration 20",
    "fabric-sweep": f"{SWEEP} --fabric trial.yaml --sizes sizes.txt --duration 200ms",
    "group-sweep": f"{SWEEP} --ports 3 --duration 20 --objective group --group-size 2",
}


def flowround(line, folder):
    command = [*surface.FLOWROUND, *line.split(), "--json"]
    return json.loads(subprocess.check_output(command, cwd=folder))


def record_files(manual, files):
    """Writes the files, and returns what the release makes of each."""
    examples = re.findall(r"(?ms)^```yaml\n(.*?)^```", manual)
    written = BY_HAND | {f"manual-{n}.yaml": text for n, text in enumerate(examples, start=1)}
    for name, text in written.items():
        (files / name).write_text(text)
    for name, options in GENERATED.items():
        flowround(f"generate {options} -o {name}", files)
    for name, flags in RECORDINGS.items():
        with surface.controller("--record", files / name, *flags) as (_, http):
            surface.transfer(http, size=30_000, group="job 7", weight=2.5)
            surface.transfer(http, size=1200, deadline_s=5, label='=1+1, "Zürich"')
            flow = http.post("/v1/flows", json={"src": "h2", "dst": "h1", "size": 10**8}).json()
            surface.wait_for(lambda: surface.report_granted(http, flow))  # noqa: B023
            http.delete(f"/v1/flows/{flow['id']}").raise_for_status()
    commands = [f"check {name}" for name in written if name.endswith(".yaml")]
    for name, (command, flows) in SCHEDULES.items():
        flowround(f"{command} {flows} -o {name}", files)
        commands.append(f"verify {flows} {name}")
    commands += [f"{command} --output {folder}" for folder, command in SWEEPS.items()]
    results = {command: flowround(command, files) for command in commands}
    for path in files.glob("*/*"):
        if path.name != "runs.jsonl":
            path.unlink()
    for name in ("weighted.csv", *GENERATED, *RECORDINGS):
        flows = read_flows(files / name)
        rows = [[getattr(flow, field) for field in surface.FLOW_FIELDS] for flow in flows]
        results[name] = {"real_units": flows.real_units, "flows": rows}
    for name in RECORDINGS:
        results[name]["recorded"] = [flow._asdict() for flow in read_recording(files / name)]
    return results


def record_attach(files):
    """Saves the file that `attach` writes, and what the bridge was like before."""
    from tests.switch.operators_bridge import OperatorsBridge

    with closing(OpenVSwitch()) as ovs, surface.controller() as (_, http):
        ovs.open()
        bridge = OperatorsBridge(ovs, None)
        bridge.fill()
        (files / "before-attach.json").write_text(json.dumps(bridge.dumps(), indent=1) + "\n")
        port = http.get("/v1/status").json()["openflow"].rpartition(":")[2]
        attach = ["attach", "br0", "--openflow", f"127.0.0.1:{port}", "--no-keeper"]
        subprocess.run([*surface.FLOWROUND, *attach], check=True)
        [saved] = ovs.folder.glob("flowround/br0-*.json")
        shutil.copy(saved, files)


def is_shown(fact, manual):
    """A class has members that the manual never names, and those may change."""
    path, *words = fact.split()
    names = [path.rpartition(".")[2], *re.findall(r"(?:takes|may be given) (\w+)", " ".join(words))]
    return all(name.startswith("__") or re.search(rf"\b{name}\b", manual) for name in names)


def main(checkout, name):
    isolation.enter()
    sys.path.insert(0, checkout)
    manual = "".join(page.read_text() for page in sorted(Path(checkout).glob("docs/*.md")))
    code = " ".join(re.findall(r"(?s)```.*?```|`[^`\n]+`", manual))
    files = HERE / name / "files"
    shutil.rmtree(files, ignore_errors=True)
    files.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        lines = [
            f"{json.dumps(key)}: {json.dumps(result).replace(str(files), 'FOLDER')}"
            for key, result in record_files(manual, files).items()
        ]
        (files / "results.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
        record_attach(files)
        for part in surface.PARTS:
            command = [sys.executable, surface.__file__, part, scratch]
            facts = subprocess.check_output(command, text=True).splitlines()
            if part == "library":
                facts = [fact for fact in facts if is_shown(fact, code)]
            (HERE / "offered" / f"{part}.txt").write_text("".join(f"{fact}\n" for fact in facts))


if __name__ == "__main__":
    main(*sys.argv[1:])
