"""Has the release write `files/` and `offered/` again: `python -m tests.released.record_release`.

It needs the lab, for `demo`. Run it only to record more of the release.
Never run it to make a failing promise pass.
"""

import json
import shutil
import tempfile
from pathlib import Path

from tests.released.release import unpack
from tests.released.surface import PARTS

HERE = Path(__file__).parent
FILES = HERE / "files"
REAL = "--capacity 20Mbit/s --round 10ms"
FABRICS = {
    "every-key.yaml": "tests/controller/fabric_files/every-key.yaml",
    "uneven.yaml": "topologies/uneven.yaml",
    "leaf-spine.yaml": "topologies/leaf-spine.yaml",
}
GENERATED = {
    "unit.csv": "poisson --ports 3 --load 0.9 --duration 4",
    "web.csv": "poisson --ports 3 --sizes websearch --scale 0.02 --duration 50ms",
    "incast.jsonl": "incast --ports 3 --sizes 40kB --bursts 2 --interval 25ms",
    "shuffle.tsv": "shuffle --ports 3 --sizes 30kB",
}
RECORDINGS = ("recorded.csv", "recorded.jsonl")
RECORD = """
import sys, surface
with surface.controller("--record", sys.argv[1]) as (_, http):
    surface.transfer(http, size=30_000)
    surface.transfer(http, size=1200, deadline_s=5, label='=1+1, "Zürich"')
"""
READ = """
import json, sys, flowround_scheduler as fr
flows = fr.read_flows(sys.argv[1])
rows = [[f.id, f.src, f.dst, f.size, f.start, f.deadline] for f in flows]
print(json.dumps({"real_units": flows.real_units, "flows": rows}))
"""
# Each schedule, with the command that makes it and the flows that it is for.
SCHEDULES = {
    "unit-plan.csv": ("plan", "unit.csv"),
    "web-plan.json": ("plan", f"web.csv {REAL}"),
    "recorded-srpt.csv": ("simulate --policy srpt", f"recorded.csv {REAL}"),
    "huge-srpt.json": ("simulate --policy srpt --no-bound", "huge.csv"),
}
SWEEP = "sweep --load 0.9 --seeds 2 --policy lp,srpt --workers 1"
SWEEPS = {
    "unit-sweep": f"{SWEEP} --ports 3 --duration 5",
    "fabric-sweep": f"{SWEEP} --fabric uneven.yaml --sizes sizes.txt --duration 100ms",
}


def record_files(release, scratch):
    """Writes the files, and returns what the release makes of each."""

    def flowround(line):
        done = release.flowround(*line.split(), "--json", cwd=FILES)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    for name, source in FABRICS.items():
        shutil.copy(release.folder / source, FILES / name)
    (FILES / "huge.csv").write_text("id,src,dst,demand\na,h1,h2,3000000\nb,h1,h2,5\n")
    (FILES / "sizes.txt").write_text("1 1 0\n7.3 1 0.35\n90 1 1\n")
    for name, options in GENERATED.items():
        flowround(f"generate {options} -o {name}")
    shutil.copy(HERE / "surface.py", scratch)
    for name in RECORDINGS:
        release.python("-c", RECORD, FILES / name, cwd=scratch).check_returncode()
    commands = [f"check {name}" for name in FABRICS]
    for name, (command, flows) in SCHEDULES.items():
        flowround(f"{command} {flows} -o {name}")
        commands.append(f"verify {flows} {name}")
    commands += [f"{command} --output {folder}" for folder, command in SWEEPS.items()]
    printed = {command: flowround(command) for command in commands}
    for folder in SWEEPS:
        for path in (FILES / folder).iterdir():
            if path.name != "runs.jsonl":
                path.unlink()
    read = {
        name: json.loads(release.python("-c", READ, FILES / name).stdout)
        for name in (*GENERATED, *RECORDINGS)
    }
    return read | printed


def main():
    shutil.rmtree(FILES, ignore_errors=True)
    FILES.mkdir()
    (HERE / "offered").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as code, tempfile.TemporaryDirectory() as scratch:
        release = unpack(code)
        lines = [
            f"{json.dumps(key)}: {json.dumps(result).replace(str(FILES), 'FOLDER')}"
            for key, result in record_files(release, scratch).items()
        ]
        (FILES / "results.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
        for part in PARTS:
            done = release.python(HERE / "surface.py", part, scratch)
            assert done.returncode == 0, done.stderr
            (HERE / "offered" / f"{part}.txt").write_text(done.stdout)


if __name__ == "__main__":
    main()
