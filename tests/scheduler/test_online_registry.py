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
    shutil.copy(EXAMPLE / "flowround_edf.py", tmp_path)
    install(re.search(section, (EXAMPLE / "pyproject.toml").read_text())[1].replace('"', ""))
    assert policy_names() == [*SHIPPED, "edf"]
    instance = instance_of([(0, 0, 1, 0), (1, 0, 2, 0, 9), (2, 0, 3, 0, 2)])
    assert simulate(instance, make_policy("edf")).flow.tolist() == [2, 1, 0]


@pytest.mark.parametrize(
    ("target", "cause"),
    [("absent_module:Policy", "No module named"), ("fractions:Fraction", "no method `allocate`")],
)
def test_a_broken_plug_in_is_a_sentence_and_harms_no_other_policy(install, target, cause):
    install(f"broken = {target}\nsrpt = {target}")
    assert type(make_policy("srpt")).__name__ == "Srpt"
    with pytest.raises(InputError, match=f"'broken'.*{cause}"):
        make_policy("broken")
