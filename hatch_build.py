"""Compile the kernels while a wheel is built. If that fails, the wheel is pure Python."""

import os
import runpy
import shutil
import tempfile
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

SOURCE = Path("scipy_penalty/_kernels/compiled/kernels.pyx")


def compile_kernels(root: Path, scratch: Path) -> Path:
    """Return the built extension. It and the generated C are written only under `scratch`."""
    import numpy
    from Cython.Compiler.Main import compile_single
    from Cython.Compiler.Options import CompilationOptions, default_options
    from setuptools import Distribution, Extension

    name, generated = ".".join(SOURCE.with_suffix("").parts), str(scratch / "kernels.c")
    options = CompilationOptions(default_options, output_file=generated)
    if compile_single(str(root / SOURCE), options, name).num_errors:
        raise RuntimeError(f"Cython rejected {SOURCE}")
    digest = runpy.run_path(str(root / SOURCE.with_name("__init__.py")))["digest"]()
    extension = Extension(
        name,
        [generated],
        include_dirs=[numpy.get_include()],
        define_macros=[
            ("NPY_NO_DEPRECATED_API", "NPY_2_0_API_VERSION"),
            ("SOURCE_DIGEST", f"{digest}LL"),
        ],
        extra_compile_args=[] if os.name == "nt" else ["-O2", "-g0"],  # it builds twice as fast
    )
    command = Distribution({"ext_modules": [extension]}).get_command_obj("build_ext")
    command.build_lib = command.build_temp = str(scratch)
    command.ensure_finalized()
    command.run()
    return Path(command.get_ext_fullpath(name))


class KernelsHook(BuildHookInterface):
    def initialize(self, version, build_data):
        self._scratch, root = tempfile.TemporaryDirectory(), Path(self.root)
        wanted = os.environ.get("SCIPY_PENALTY_KERNELS")
        if wanted == "numpy":
            return
        try:
            built = compile_kernels(root, Path(self._scratch.name))
        except Exception as error:
            if wanted == "compiled":
                raise
            self.app.display_warning(f"The kernels were not built, so NumPy stands in: {error}")
            return
        place = SOURCE.with_name(built.name)
        if version == "editable":
            (root / place).unlink(missing_ok=True)  # a running process may have it mapped
            shutil.copy(built, root / place)
        else:
            build_data["force_include"][str(built)] = place.as_posix()
            build_data.update(pure_python=False, infer_tag=True)

    def finalize(self, version, build_data, artifact_path):
        self._scratch.cleanup()
