import subprocess
import sys
from importlib.metadata import version
from types import ModuleType

from vlbr_torch.io.extras import pkg_resources_stand_in

WITHOUT_PKG_RESOURCES = """
import os, sys

class Refuse:
    def find_spec(self, name, *_):
        if name == "pkg_resources":
            raise ModuleNotFoundError(name)

sys.meta_path.insert(0, Refuse())
from vlbr_torch.io.extras import import_pysptk

assert os.path.isfile(import_pysptk().util.example_audio_file())
assert "pkg_resources" not in sys.modules
"""


def test_pysptk_loads_without_pkg_resources_and_leaves_no_stand_in():
    subprocess.run([sys.executable, "-c", WITHOUT_PKG_RESOURCES], check=True)


def test_the_stand_in_gives_versions_and_yields_to_a_loaded_module(monkeypatch):
    monkeypatch.delitem(sys.modules, "pkg_resources", raising=False)
    with pkg_resources_stand_in():
        import pkg_resources
    assert pkg_resources.get_distribution("pytest").version == version("pytest")

    loaded = ModuleType("pkg_resources")
    monkeypatch.setitem(sys.modules, "pkg_resources", loaded)
    with pkg_resources_stand_in():
        import pkg_resources
    assert pkg_resources is loaded is sys.modules["pkg_resources"]
