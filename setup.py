"""What pyproject.toml cannot say: the C kernels, and the folders that move into the package.

After a change to the C, build it again with `make` or `python setup.py build_ext --inplace`.
"""

import tempfile
import zlib
from pathlib import Path

from setuptools import Extension, find_packages, setup

HEADER = Path("vlbr_torch/ops/kernels/kernel.h")
BUNDLED = {"vlbr_torch.conf": "conf", "vlbr_torch.checkpoints": "checkpoints"}

# These come after CC and CFLAGS, and so overrule them. The kernels round by adding and subtracting
# a constant, which fast maths would cancel, and without fused products all processors round alike.
# The linker gets them too, or it would make the whole process flush small numbers to zero.
FLAGS = [
    "-O3",
    "-g0",
    "-fno-fast-math",
    "-fno-unsafe-math-optimizations",
    "-fno-trapping-math",
    "-fno-math-errno",
    "-ffp-contract=off",
    "-fopenmp-simd",
]


def kernel_libraries():
    """A library for each C file, or one for each precision if it is written for a type `REAL`."""
    for source in sorted(Path("vlbr_torch").rglob("*.c")):
        code = source.read_bytes()
        headers = [HEADER, *sorted(source.parent.glob("*.h"))]
        checksum = zlib.crc32(b"".join(map(Path.read_bytes, headers)) + code)
        for real in ("float", "double") if b"REAL" in code else ("float",):
            yield Extension(
                ".".join([*source.parent.parts, f"_{source.stem}_{real}"]),
                [source.as_posix()],
                include_dirs=[HEADER.parent.as_posix()],
                define_macros=[("REAL", real), ("SOURCE_CHECKSUM", f"{checksum}u")],
                libraries=["m"],
                extra_compile_args=FLAGS,
                extra_link_args=FLAGS,
                py_limited_api=True,  # they use nothing of Python's, so one build serves them all
                optional=True,  # without a compiler, PyTorch does the work
            )


# A build folder that is kept would put deleted files, and objects of another CC, into the wheel.
with tempfile.TemporaryDirectory() as build_folder:
    setup(
        packages=[*find_packages(include=["vlbr_torch*"]), *BUNDLED],
        package_dir=BUNDLED,
        package_data={name: ["**/*"] for name in ("vlbr_torch", *BUNDLED)},
        exclude_package_data={"": ["*.pyc", "*.so"]},
        include_package_data=False,
        ext_modules=list(kernel_libraries()),
        options={"build": {"build_base": build_folder}, "bdist_wheel": {"py_limited_api": "cp311"}},
    )
