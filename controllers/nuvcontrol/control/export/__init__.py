"""Export a controller to C. `nuv_solver.h` is the code, and the modules make its data."""
