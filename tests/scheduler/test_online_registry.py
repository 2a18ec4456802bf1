import re
import shutil
from pathlib import Path

import pytest

from flowround_scheduler.errors import InputError
from flowround_scheduler.online import make_policy, policy_names, simulate
from flowround_scheduler.online.registry import ENTRY_POINT_GROUP, SHIPPED
from tests.scheduler.small_instances import instance_of

EXAMPLE = Path(__file__).parents[2] / "examples" / "policy"


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Lays out a package's entry points as pip would, on a path of the test's own."""

    def lay_out(entry_points):
        metadata = tmp_path / "plug_in-1.dist-info"
        metadata.mkdir()
        (metadata / "METADATA").write_text("Name: plug-in\nVersion: 1\n")
        (metadata / "entry_points.txt").write_text(f"[{ENTRY_POINT_GROUP}]\n{entry_points}\n")
        monkeypatch.syspath_prepend(tmp_path)

    return lay_out


def test_an_unknown_name_is_told_the_nearest():
    with pytest.raises(InputError, match="Did you mean 'max-weight'"):
        make_policy("MaxWeight")
    with pytest.raises(InputError, match="Did you mean 'average'"):
        make_policy("lp", "avg")


def test_the_example_package_adds_its_policy(install, tmp_path):
    section = rf'\[project.entry-points."{ENTRY_POINT_GROUP}"\]\n(.*)'
    shutil.copy(EXAMPLE / "flowround_slack.py", tmp_path)
    install(re.search(section, (EXAMPLE / "pyproject.toml").read_text())[1].replace('"', ""))
    assert policy_names() == [*SHIPPED, "slack"]
    instance = instance_of([(0, 0, 1, 0), (1, 0, 2, 0, 9), (2, 0, 3, 0, 2)])
    assert simulate(instance, make_policy("slack")).flow.tolist() == [2, 1, 0]


@pytest.mark.parametrize(
    ("target", "cause"),
    [("absent_module:Policy", "No module named"), ("fractions:Fraction", "no method `allocate`")],
)
def test_a_broken_plug_in_is_a_sentence_and_harms_no_other_policy(install, target, cause):
    install(f"broken = {target}\nsrpt = {target}")
    assert type(make_policy("srpt")).__name__ == "Srpt"
    with pytest.raises(InputError, match=f"'broken'.*{cause}"):
        make_policy("broken")


def test_a_plug_in_cannot_replace_a_shipped_policy(install):
    install("edf = flowround_scheduler.online.ordering_policies:Srpt")
    assert type(make_policy("edf")).__name__ == "Edf"


OWN_POLICY = """
class Mine:
    def __init__(self, objective, rate=1, edges=(), eager=False, label: str = ""):
        self.given = objective, rate, edges, eager, label

    def allocate(self, backlog): ...
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path / "absent")
    return tmp_path


@pytest.mark.parametrize("module", ["mine", "mine.py", "study/mine.py", "queue", "srpt"])
def test_a_policy_is_loaded_from_the_users_file_with_its_parameters(folder, module):
    (folder / "study").mkdir()
    (folder / f"{module.removesuffix('.py')}.py").write_text(OWN_POLICY)
    policy = make_policy(f"{module}:Mine:max:rate=0.5:edges=10kB/2MB:eager=true:label=7")
    assert policy.given == ("max", 0.5, (10_000, 2_000_000), True, "7")


def test_a_policy_is_loaded_from_an_installed_module():
    assert type(make_policy("flowround_scheduler.online.fair:Aged:edges=5")).__name__ == "Aged"


@pytest.mark.parametrize(
    ("name", "sentence"),
    [
        ("absent:Mine", "no file absent.py"),
        ("mine.py", "mine.py:CLASS"),
        ("mine:mien", "Did you mean 'Mine'"),
        ("mine:Mine:rat=2", "Did you mean 'rate'"),
        ("broken:Mine", r"broken.py, line 2\).*No module named 'absent'"),
        ("lp:maximum", "no objective.*Did you mean 'max'"),
        ("srpt:fast=1", "no parameter of srpt.*It has none"),
        ("sized:edges=2MB/1MB", "ascend"),
        ("sized:edges=many", "ascend"),
        ("proportional:extra=-1", "from 0"),
    ],
)
def test_a_wrong_name_or_parameter_is_a_sentence(folder, name, sentence):
    (folder / "mine.py").write_text(OWN_POLICY)
    (folder / "broken.py").write_text("\nimport absent")
    with pytest.raises(InputError, match=sentence):
        make_policy(name)
