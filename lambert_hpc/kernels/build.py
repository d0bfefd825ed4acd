"""The build of the kernels, which pyproject.toml hands to setuptools. Nothing imports this module at run time.

The sources are compiled once for what every processor of the architecture has. On x86-64 they are compiled again for
each wider instruction set, and the package loads the widest library that the processor can run.
"""

import copy
import sysconfig
from pathlib import Path

from setuptools import Extension
from setuptools.command.build_ext import build_ext

# module.c asks the processor for these same features. With its default tuning, an old GCC splits unaligned vectors.
_AVX2 = ["-mavx2", "-mfma", "-mbmi", "-mbmi2", "-mtune=skylake"]
_AVX512 = [*_AVX2, "-mavx512f", "-mavx512vl", "-mavx512dq", "-mavx512bw", "-mprefer-vector-width=512"]
_WIDER = {"_avx2": [*_AVX2, "-DVECTOR_DOUBLES=4"], "_avx512": [*_AVX512, "-DVECTOR_DOUBLES=8"]}


class BuildKernels(build_ext):
    def finalize_options(self) -> None:
        if sysconfig.get_platform().endswith("x86_64"):
            plain = self.distribution.ext_modules[0]
            self.distribution.ext_modules = [plain, *(_widened(plain, *wider) for wider in _WIDER.items())]
        super().finalize_options()
        # An earlier build may have had other headers or another compiler, and setuptools notices neither.
        self.force = self.parallel = True

    def build_extension(self, extension: Extension) -> None:
        """The libraries are built at once from the same sources, so each has its own folder for object files."""
        own = copy.copy(self)
        own.build_temp = str(Path(self.build_temp, extension.name))
        build_ext.build_extension(own, extension)


def _widened(plain: Extension, name: str, flags: list[str]) -> Extension:
    wider = copy.deepcopy(plain)
    wider.name = plain.name.replace("_native", name)
    wider.sources = [name for name in plain.sources if not name.endswith("module.c")]
    wider.extra_compile_args += flags
    return wider
