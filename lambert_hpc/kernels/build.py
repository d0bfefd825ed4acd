"""The build of the kernels, which pyproject.toml hands to setuptools. Nothing imports this module at run time.

The sources are compiled once for what every processor of the architecture has. On x86-64 they are compiled again for
each wider instruction set. Each build is an extension module, whose bindings cffi writes from kernels.h.
"""

import copy
import sysconfig
from pathlib import Path

import cffi
from setuptools import Extension
from setuptools.command.build_ext import build_ext

# processor.c asks for these same features. With its default tuning, an old GCC splits unaligned vectors.
_AVX2 = ["-mavx2", "-mfma", "-mbmi", "-mbmi2", "-mtune=skylake"]
_AVX512 = [*_AVX2, "-mavx512f", "-mavx512vl", "-mavx512dq", "-mavx512bw", "-mprefer-vector-width=512"]
_WIDER = {"_avx2": [*_AVX2, "-DVECTOR_DOUBLES=4"], "_avx512": [*_AVX512, "-DVECTOR_DOUBLES=8"]}


class BuildKernels(build_ext):
    def finalize_options(self) -> None:
        if sysconfig.get_platform().endswith("x86_64"):
            plain = self.distribution.ext_modules[0]
            self.distribution.ext_modules = [plain, *(_widened(plain, *wider) for wider in _WIDER.items())]
        super().finalize_options()
        self.force = (
            True  # An earlier build may have had other headers or another compiler, and setuptools sees neither.
        )
        self.parallel = len(self.extensions)  # Even on two cores, so that the third is not built alone.

    def build_extension(self, extension: Extension) -> None:
        """Build one module. All are built at once from the same sources, so each has its own folder for objects."""
        own, whole = copy.copy(self), copy.copy(extension)
        own.build_temp = str(Path(self.build_temp, extension.name))
        whole.sources = [*extension.sources, _write_bindings(extension.name, Path(own.build_temp))]
        build_ext.build_extension(own, whole)


def _widened(plain: Extension, name: str, flags: list[str]) -> Extension:
    wider = copy.deepcopy(plain)
    wider.name = plain.name.replace("_native", name)
    wider.extra_compile_args += flags
    return wider


def _write_bindings(module: str, folder: Path) -> str:
    """Write the C source through which Python calls the kernels of a module, and return its path."""
    declarations, ffi = Path(__file__).with_name("kernels.h").read_text(), cffi.FFI()
    ffi.cdef(declarations)
    ffi.set_source(module, declarations, compiler_verbose=False)
    folder.mkdir(parents=True, exist_ok=True)
    ffi.emit_c_code(path := str(folder / "bindings.c"))
    return path
