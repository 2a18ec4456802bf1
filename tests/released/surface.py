"""Lists what flowround offers to programs, a fact a line: `surface.py PART FOLDER`.

It imports whichever flowround Python finds, so the same script describes the release and today's
code. The promise holds while every line of the release's is one of today's, or a listed break.
"""

import dataclasses
import inspect
import io
import json
import os
import re
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, redirect_stdout, suppress
from enum import EnumMeta
from importlib import import_module
from pathlib import Path
from typing import Literal, get_args, get_origin, get_type_hints

import httpx

# The names in the library page, and those that the other pages' examples import.
NAMES = {
    "flowround_scheduler": "Backlog Flow FlowTable FlowroundError InfeasibleError InputError "
    "Instance NO_DEADLINE OrderingPolicy Plan Policy Progress Schedule Summary check_schedule "
    "lower_bound make_policy plan read_flows read_schedule simulate summarise write_schedule",
    "flowround_scheduler.model": "IntArray",
    "flowround_scheduler.online": "Backlog OrderingPolicy simulate SharingPolicy GroupOrdering "
    "GroupWork fill match max_min_shares select after rounds_alone full_rate whole_size crossings "
    "load_per_resource rounds_until_overtaking FOREVER",
    "flowround_scheduler.online.policy": "HeadroomPolicy PlanningPolicy SteadyPolicy",
    "flowround_scheduler.summary": "summarise",
    "flowround_scheduler.workloads": "Flow Hosts SizeDistribution distribution_names "
    "incast load_distribution permutation poisson read_flows shuffle write_flows",
    "flowround.client": "AsyncClient AsyncFlow Client Flow RefusedError declare declare_async",
    "flowround_lab.isolation": "enter",
    "flowround_lab.experiment": "BASELINES Setup run_flows",
    "flowround_controller.openflow.app": "__name__",
}
# A client hands these out, so no program calls their constructors.
HANDED_OUT = ("flowround.client.Flow", "flowround.client.AsyncFlow")
FABRIC = """\
capacity: 20Mbit/s
switches: {s1: {dpid: 1, ports: {1: {host: h1, ip: 127.0.0.1}, 2: {host: h2, ip: 127.0.0.2}}}}
"""
FLOWS = "id,src,dst,size,start,deadline\na,h1,h2,50kB,0,1\nb,h3,h2,30kB,0,\n"
REAL = ("--capacity", "20Mbit/s", "--round", "10ms")
FLOWROUND = (sys.executable, "-m", "flowround")
FLOW_FIELDS = ("id", "src", "dst", "size", "start", "deadline", "group", "weight")


def library():
    for module, names in NAMES.items():
        for name in names.split():
            if hasattr(import_module(module), name):
                yield from describe(f"{module}.{name}", getattr(import_module(module), name))


def describe(name, thing):
    yield name
    if inspect.isfunction(thing) or inspect.ismethod(thing):
        yield from parameters(name, thing)
    elif inspect.isclass(thing) and thing.__module__.startswith("flowround"):
        if issubclass(thing, Exception):
            yield from (f"{name} is a {base.__name__}" for base in thing.__mro__[1:-3])
        elif name not in HANDED_OUT and not getattr(thing, "_is_protocol", False):
            yield from parameters(name, thing)
        fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
        special = ("__len__", "__iter__", "__enter__", "__aenter__")
        for member in {*dir(thing), *(field.name for field in fields)}:
            is_public = not member.startswith("_") or member in special
            if is_public and not hasattr(BaseException, member):
                yield from describe(f"{name}.{member}", getattr(thing, member, None))


def parameters(name, function):
    """A call keeps working while each parameter keeps its name and place, and none is added
    without a default."""
    found = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for place, parameter in enumerate(found):
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            yield f"{name} takes {parameter.name} in place {place}"
        if parameter.default is not parameter.empty:
            yield f"{name} may be given {parameter.name}"
    variadic = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    needed = [p.name for p in found if p.default is p.empty and p.kind not in variadic]
    yield f"{name} needs only {' '.join(needed)}".rstrip()


def commands():
    from typer.main import get_command

    from flowround.sender_cli import build_app

    top = get_command(build_app())
    for name, command in {"flowround": top, **top.commands}.items():
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        yield from (f"{name} takes an argument in place {n}" for n in range(len(arguments)))
        needed = sum(p.required for p in command.params)
        yield from (f"{name} needs only {n} values" for n in range(needed, len(command.params) + 1))
        for option in (p for p in command.params if p not in arguments):
            for flag in (*option.opts, *option.secondary_opts):
                yield f"{name} {flag}{'' if option.is_flag else ' VALUE'}"
        hints = get_type_hints(command.callback)
        for parameter in command.params:
            flag = "" if parameter in arguments else f" {parameter.opts[0]}"
            kinds = (hints.get(parameter.name), *get_args(hints.get(parameter.name)))
            choices = [choice for kind in kinds if isinstance(kind, EnumMeta) for choice in kind]
            words = [w for kind in kinds if get_origin(kind) is Literal for w in get_args(kind)]
            yield from (f"{name}{flag} {word}" for word in (*words, *(c.value for c in choices)))
    from flowround_scheduler.online import policy_names

    yield from (f"simulate --policy {name}" for name in policy_names())


def results():
    Path("flows.csv").write_text(FLOWS)
    Path("fabric.yaml").write_text(FABRIC)
    for name, *arguments in (
        ("check", "fabric.yaml"),
        ("generate", "-o", "generated.csv"),
        ("plan", "flows.csv", *REAL, "-o", "schedule.csv"),
        ("verify", "flows.csv", "schedule.csv", *REAL),
        ("simulate", "flows.csv", *REAL, "--schedule"),
        ("simulate", "flows.csv", *REAL, "--policy", "srpt,fifo"),
        ("sweep", "--ports", 3, "--duration", 3, "--policy", "fifo", "--load", 1, "--workers", 1),
        ("doctor",),
        ("report", Path(__file__).parent / "third/files/recorded.csv"),
    ):
        yield from keys(f"{name} --json ", run(name, *arguments))


def service():
    with controller() as (url, http):
        for path, methods in http.get("/v1/openapi.json").json()["paths"].items():
            yield from (f"{verb.upper()} {re.sub('{.*}', 'ID', path)}" for verb in methods)
        yield f"GET / answers {http.get('/').status_code}"
        yield from keys("GET /healthz ", http.get("/healthz").json())
        yield from keys("a refusal ", http.post("/v1/flows", json={}).json())
        yield from keys("a flow ", transfer(http, size=1000, label="done"))
        waiting = {"src": "h1", "dst": "h2", "size": 10**8, "deadline_s": 600, "label": "waiting"}
        flow = http.post("/v1/flows", json=waiting).json()
        http.post("/v1/flows", json=waiting | {"src": "h2", "dst": "h1", "group": "job"})

        def busy_status():
            report_granted(http, flow)
            status = http.get("/v1/status").json()
            return status if status["matching"] and status["recent"] else None

        yield from keys("GET /v1/status ", wait_for(busy_status))
        yield from metrics(http.get("/metrics").text)
        http.delete(f"/v1/flows/{flow['id']}").raise_for_status()
        yield from keys("reload --json ", run("reload", "--controller", url))
        yield from keys("status --json ", dict.fromkeys(run("status", "--controller", url)))
        yield from file_transfer(url)


def file_transfer(url):
    # One file arrives, and the other is refused, since its name is taken.
    Path("inbox").mkdir()
    for name in ("file", "taken", "inbox/taken"):
        Path(name).write_text(name)
    port = free_port()
    command = [*FLOWROUND, "receive", "inbox", "--listen", f"127.0.0.2:{port}", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as receiver:
        try:
            wait_for(lambda: socket.create_connection(("127.0.0.2", port))).close()
            yield from keys(
                "send --json ",
                run("send", "file", "taken", "--to", f"127.0.0.2:{port}", "--controller", url),
            )
        finally:
            receiver.send_signal(signal.SIGTERM)
        yield from keys("receive --json ", json.load(receiver.stdout))


def demo():
    """The one part that needs Open vSwitch. The command makes a network namespace of its own."""
    command = [*FLOWROUND, "demo", "small", "--duration", "1s", "--json"]
    output = subprocess.run(command, stdout=subprocess.PIPE, check=False).stdout
    # A figure is null if no flow of its size happened to arrive, so only the keys count.
    yield from (line for line in keys("demo --json ", json.loads(output)) if " is " not in line)


def keys(path, value):
    """Each key of a JSON value, and the type of each that is not null."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"{path}.{key}"
            yield from keys(f"{path}.{key}", inner)
    elif isinstance(value, list):
        for inner in value:
            yield from keys(f"{path}[]", inner)
    elif value is not None and not path.endswith(UNSTEADY):
        kind = {bool: "true or false", str: "text"}.get(type(value), "a number")
        yield f"{path} is {kind}"


# Whether these are null depends on the moment or on the machine.
UNSTEADY = (".pid", ".last_solve_ms", ".plan_age_ms", ".cure", ".planned_share")


def metrics(text):
    yield from (f"metric {line[7:]}" for line in re.findall("(?m)^# TYPE flowround_.*", text))
    for name, labels in re.findall(r"(?m)^(flowround_\w+)\{(.*)\}", text):
        yield from (f"metric {name} has the label {key}" for key in re.findall(r'(\w+)="', labels))


def run(*arguments):
    """A command's JSON. It runs in this process, which spares a second of imports."""
    from flowround.sender_cli import main

    sys.argv = ["flowround", *map(str, arguments), "--json"]
    with redirect_stdout(io.StringIO()) as output, suppress(SystemExit):
        main()
    return json.loads(output.getvalue())


@contextmanager
def controller(*flags):
    Path("fabric.yaml").write_text(FABRIC)
    api, openflow = (f"127.0.0.1:{free_port()}" for _ in range(2))
    command = [*FLOWROUND, "run", "fabric.yaml", "--api", api, "--openflow", openflow, *flags]
    url = f"http://{api}"
    with subprocess.Popen(command) as process, httpx.Client(base_url=url, trust_env=False) as http:
        try:
            wait_for(lambda: http.get("/healthz").is_success)
            yield url, http
        finally:
            process.terminate()


def transfer(http, **fields):
    """Declares a flow, takes all its grants and finishes it."""
    flow = http.post("/v1/flows", json={"src": "h1", "dst": "h2", **fields}).json()
    wait_for(lambda: report_granted(http, flow) == flow["size"])
    http.post(f"/v1/flows/{flow['id']}/finish").raise_for_status()
    return flow


def report_granted(http, flow):
    granted = http.get(f"/v1/flows/{flow['id']}").json()["granted"]
    http.post(f"/v1/flows/{flow['id']}/progress", json={"delivered": granted})
    return granted


def wait_for(condition):
    give_up = time.monotonic() + 60
    while time.monotonic() < give_up:
        with suppress(OSError, httpx.TransportError):
            if found := condition():
                return found
        time.sleep(0.02)
    raise TimeoutError(condition)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


PARTS = {part.__name__: part for part in (library, commands, results, service, demo)}

if __name__ == "__main__":
    part, folder = sys.argv[1:]
    os.chdir(folder)
    for variable in [name for name in os.environ if name.startswith("FLOWROUND_")]:
        del os.environ[variable]
    print(*sorted(set(PARTS[part]())), sep="\n")
