"""What the package says of itself agrees with what it holds and imports."""

import ast
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from vlbr_torch.cli.main import main

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
DISTRIBUTIONS = {
    "hydra": "hydra-core",
    "ort_flatbuffers_py": "onnxruntime",
    "sklearn": "scikit-learn",
    "yaml": "pyyaml",
}


def test_the_licence_expression_names_every_licence_in_the_notice():
    credited = re.findall(r"^Licence: (.+)$", (ROOT / "NOTICE").read_text("utf-8"), re.MULTILINE)
    assert set(PROJECT["license"].split(" AND ")) == {"MIT", *credited}
    assert PROJECT["license-files"] == ["LICENSE", "NOTICE"]


def test_the_citation_and_the_command_give_the_package_s_version(capsys):
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    with pytest.raises(SystemExit):
        main(["--version"])
    assert citation["version"] == PROJECT["version"] == capsys.readouterr().out.split()[1]


def imported_packages():
    for path in (ROOT / "vlbr_torch").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield node.module.partition(".")[0]


def test_every_imported_package_is_required_with_a_floor():
    extras = [v for name, v in PROJECT["optional-dependencies"].items() if name != "dev"]
    required = map(Requirement, sum(extras, PROJECT["dependencies"]))
    floored = {canonicalize_name(x.name) for x in required if re.search("[>=]=", str(x.specifier))}
    imported = set(imported_packages()) - {"vlbr_torch", *sys.stdlib_module_names}
    assert {canonicalize_name(DISTRIBUTIONS.get(name, name)) for name in imported} <= floored


def test_a_build_holds_every_file_of_the_package_the_configs_and_the_models(tmp_path):
    command = [sys.executable, "setup.py", "-q", "build_py", "--build-lib", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True)

    def files(folder):
        return {path.relative_to(folder) for path in folder.rglob("*") if path.is_file()}

    wanted = {path for path in files(ROOT / "vlbr_torch") if path.suffix not in (".pyc", ".so")}
    wanted |= {name / path for name in ("conf", "checkpoints") for path in files(ROOT / name)}
    assert files(tmp_path / "vlbr_torch") == wanted
