"""Compile an exported controller for this machine, and call it from Python."""

import contextlib
import ctypes
import io
import subprocess
from pathlib import Path
from typing import Any

import numpy as np

from nuvcontrol import MPC
from nuvcontrol.arrays import Floats

STRICT = "-Wall", "-Wextra", "-pedantic", "-Wdouble-promotion", "-Werror"


class Exported:
    """The C code of a controller. `options` are those of `MPC.export`, and `flags` the compiler's.

    Attributes:
        tunables: a view of each of them, by name, and of `applied`.
        status: that of the last step.
    """

    def __init__(self, mpc: MPC, folder: Path, *flags: str, **options: Any) -> None:
        with contextlib.redirect_stdout(io.StringIO()):
            mpc.export(folder, **options)
        names = [*options.get("tunable", {}), "applied"]
        places = "".join(f"offsetof(mpc_t, {name}), " for name in [*names, "internal"])
        (folder / "places.c").write_text(
            f'#include <stddef.h>\n#include "mpc.h"\nconst size_t places[] = {{{places}sizeof(mpc_t)}};\n'
        )
        sources = "mpc.c", "places.c", "test/mpc_selftest.c"
        command = "gcc", "-std=c99", "-O1", *STRICT, *flags, "-shared", "-fPIC", "-DMPC_NO_MAIN", *sources
        subprocess.run([*command, "-lm", "-o", "mpc.so"], cwd=folder, check=True)
        self.library = ctypes.CDLL(str(folder / "mpc.so"))
        *starts, self.size = (ctypes.c_size_t * (len(names) + 2)).in_dll(self.library, "places")
        self.real = np.float64 if options.get("precision") == "double" else np.float32
        self.memory, self.status = np.full(self.size, 0xFF, np.uint8), 0  # NaN, wherever init forgets
        spans = zip(names, starts, starts[1:], strict=False)
        self.tunables = {name: self.memory[start:stop].view(self.real) for name, start, stop in spans}
        self.library.mpc_init(self.memory.ctypes)

    def step(self, measured: Any) -> Floats:
        u = np.zeros_like(self.tunables["applied"])
        self.status = self.library.mpc_step(
            self.memory.ctypes, np.array(measured, self.real).ctypes, u.ctypes
        )
        return u.astype(float)

    def selftest(self) -> int:
        return int(self.library.mpc_selftest(self.memory.ctypes))
