"""`nuvgym export`, and `nuvgym identify --export`."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from benchmarks.baselines import chips
from nuvcontrol import LinearSystem

MODULE = """
from nuvcontrol import MPC, Box, Gaussian, LinearSystem, Problem
problem = Problem(LinearSystem(0.9, 0.3), 0, 10, inputs=Box(-1, 1), outputs=Gaussian(2, 1))
mpc = MPC(problem)
def make():
    return mpc
"""
BOARD = LinearSystem(
    [[0.99, 0.002, 0, 0], [0.002, 0.99, 0, 0], [0.05, 0, 0.95, 0], [0, 0.05, 0, 0.95]],
    [[0.005, 0, 0.008], [0, 0.003, 0.008], [0, 0, 0], [0, 0, 0]],
)


@pytest.mark.parametrize("name", ["mpc", "make"])
def test_export(nuvgym, name):
    Path(f"oven_{name}.py").write_text(MODULE)
    code, out, _ = nuvgym(f"export oven_{name}:{name} --out c --name oven --measured outputs --arduino")
    assert (code, "RAM: " in out) == (0, True)
    assert {"library.properties", "oven.h", "oven_loop.ino"} <= {path.name for path in Path("c").rglob("*")}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("export kiln --out c", "MODULE:NAME"),
        ("export kiln:problem --out c", "must be an MPC or return one, but gives a Problem"),
        ("export kiln:mpc --out c --name a-b", "C identifier"),
        ("export kiln:mpc --out kiln.py", "kiln.py"),
        ("identify log.csv --inputs u --outputs y --arduino", "need --export"),
        ("identify log.csv --inputs u --outputs y --dt -1", "--dt must be"),
    ],
)
def test_mistakes_are_named(nuvgym, arguments, message):
    Path("kiln.py").write_text(MODULE)
    code, _, err = nuvgym(arguments)
    assert (code, message in err, Path("c").exists()) == (1, True, False)


@pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")
def test_from_the_log_of_two_heaters_to_an_uno(nuvgym):
    rng, x, rows = np.random.default_rng(0), np.full(4, 20.0), []
    for z in np.repeat(rng.uniform([0, 0, 15], [100, 100, 25], (20, 3)), 60, axis=0):
        rows.append([*z, *x[2:] + 0.05 * rng.normal(size=2)])
        x = BOARD.advance(x, z)
    np.savetxt("log.csv", rows, delimiter=",", header="Q1,Q2 */,room,T1,T2", comments="")
    columns = "--inputs 1,2 --disturbances room --outputs T1,T2"
    code, out, err = nuvgym(f"identify log.csv {columns} --order 4 --dt 10 --save m.npz --export c")
    assert code == 0, err

    exec(out[out.index("from nuvcontrol") : out.index("Exported")], program := {})
    mpc, model = program["mpc"], program["model"]
    mpc.reset()
    mpc.update(program["problem"].outputs[0], mean=[45, 40])
    mpc.update(disturbance=model.disturbance([30]))
    Path("main.c").write_text(
        """#include <stdio.h>
        #include "c/mpc.c"
        int main(void) {
            mpc_t mpc;
            mpc_real y[2] = {44, 39}, u[2];
            mpc_init(&mpc);
            mpc.target[0] = 45, mpc.target[1] = 40, mpc.d[0] = 30;
            for (int k = 0; k < 5; k++) mpc_step(&mpc, y, u), printf("%f %f ", u[0], u[1]);
        }"""
    )
    printed = subprocess.check_output("gcc main.c -lm && ./a.out", shell=True, text=True)
    expected = np.ravel([mpc.step(y=[44, 39]) for _ in range(5)])
    np.testing.assert_allclose(np.array(printed.split(), float), expected, atol=0.02)

    if not all(map(shutil.which, chips.AVR_TOOLS)):
        pytest.skip("needs avr-gcc and simavr")
    Path("run.c").write_text(
        '#include "c/mpc.h"\nlong run(void) { static mpc_t m; return mpc_selftest(&m); }'
    )
    uno = chips.on_uno(Path(), "-DMPC_NO_MAIN", "run.c", *Path("c").rglob("*.c"))
    assert uno.result == 0
    assert (uno.flash < 30_000, uno.ram < 1_600) == (True, True)  # which leaves room for Serial and the stack
