"""Export an oven's controller to C, and run that code on a simulated oven. Needs a C compiler, `cc`.

A relay switches the element, and only the air's temperature is measured. The C program moves the target,
loses its sensor for a while, and opens the door, of which the controller knows nothing.
"""

import subprocess
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from nuvcontrol import MPC, Binary, Gaussian, Laplace, LinearSystem, Problem, Uncertainty

oven = LinearSystem([[0.8, 0], [0.05, 0.95]], [50, 0], [0, 1])  # the element and the air, above the room
aim = Gaussian(150, 25)
problem = Problem(oven, [0, 0], 10, inputs=Binary(), outputs=aim, input_changes=Laplace(0, 0.5))
mpc = MPC(problem, uncertainty=Uncertainty(process=0.2, sensor=0.5))
folder = Path("build/oven")
mpc.export(folder, name="oven", measured="outputs", tunable={"target": (aim, "mean")})

(folder / "main.c").write_text(r"""
#include <math.h>
#include <stdio.h>
#include "oven.h"

int main(void) {
    static oven_t oven;
    float element = 0, air = 0;
    oven_init(&oven);
    for (int k = 0; k < 300; k++) {
        oven_real reading = k >= 140 && k < 170 ? NAN : air, relay;
        oven.target[0] = k < 100 ? 150 : 100;
        oven_step(&oven, &reading, &relay);
        printf("%f %f %f %f\n", oven.target[0], air, reading, relay);
        air = 0.95f * air + 0.05f * element - (k >= 200 ? 3 : 0);
        element = 0.8f * element + 50 * relay;
    }
}
""")
subprocess.run(["cc", "-O2", "main.c", "oven.c", "-lm", "-o", "oven"], cwd=folder, check=True)
target, air, reading, relay = np.loadtxt(subprocess.check_output(folder / "oven").splitlines()).T

_, (top, bottom) = plt.subplots(2, sharex=True, figsize=(9, 5), height_ratios=[3, 1], layout="constrained")
top.plot(target, "k--", linewidth=1, label="target")
top.plot(air, label="air")
top.axvspan(*np.flatnonzero(np.isnan(reading))[[0, -1]], color="0.9", label="no readings")
top.annotate("the door opens", (203, 90), (203, 55), ha="center", arrowprops={"arrowstyle": "->"})
top.set(ylabel="degrees above the room", title="An oven under the exported C code")
top.legend(loc="upper right")
bottom.step(range(len(relay)), relay, "C1", where="post")
bottom.set(xlabel="step", ylabel="relay", yticks=[0, 1])
plt.show()
