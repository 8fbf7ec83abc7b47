"""What the package says of itself agrees with what it holds and imports."""

import ast
import re
import sys
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
METADATA = WheelBuilder(str(ROOT)).metadata.core
DISTRIBUTIONS = {
    "hydra": "hydra-core",
    "ort_flatbuffers_py": "onnxruntime",
    "sklearn": "scikit-learn",
    "yaml": "pyyaml",
}


def test_the_licence_expression_names_every_licence_in_the_notice():
    credited = re.findall(r"^Licence: (.+)$", (ROOT / "NOTICE").read_text("utf-8"), re.MULTILINE)
    assert set(METADATA.license_expression.split(" AND ")) == {"MIT", *credited}
    assert METADATA.license_files == ["LICENSE", "NOTICE"]


def imported_packages():
    for path in (ROOT / "vlbr_torch").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield node.module.partition(".")[0]


def test_every_imported_package_is_required_with_a_floor():
    extras = [v for name, v in METADATA.optional_dependencies.items() if name != "dev"]
    required = map(Requirement, sum(extras, METADATA.dependencies))
    floored = {canonicalize_name(x.name) for x in required if re.search("[>=]=", str(x.specifier))}
    imported = set(imported_packages()) - {"vlbr_torch", *sys.stdlib_module_names}
    assert {canonicalize_name(DISTRIBUTIONS.get(name, name)) for name in imported} <= floored
