"""The trace of a plant's function, and the programs that give its values and derivatives."""

import traceback
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from math import inf
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Floats, Ints
from . import tape as T
from .symbols import Untraceable, numpy_for_symbols, operands, symbols

# Operations. Beyond them NumPy's matrix products are quicker, and the first solve would be kept waiting.
LONGEST, LONGEST_WITH_DERIVATIVES = 10_000, 40_000
ROUGH = *T.JUMPS, T.SQRT, T.POWER, T.MAXIMUM, T.MINIMUM  # operations whose slope may jump or be infinite


class Trace:
    """One run of a function on symbols. It raises `Untraceable` if that fails, and names the line.

    Args:
        call: takes one array of all the function's arguments.
        inputs: their number.
        variables: how many of the first inputs to differentiate by.
        limited: whether a long function is refused.
    """

    def __init__(self, call: Callable[[Any], Any], inputs: int, variables: int, *, limited: bool) -> None:
        self.tape = T.Tape(inputs, LONGEST if limited else inf)
        self.inputs, self.variables = inputs, variables
        try:
            with numpy_for_symbols(), np.errstate(all="ignore"):
                self.outputs = operands(call(symbols(self.tape, inputs)))
            if self.tape.refusal:
                raise self.tape.refusal
        except Exception as error:
            raise Untraceable(_explained(error)) from error
        self._signature = repr((self.tape.operations, self.outputs))
        self.tape.limit = LONGEST_WITH_DERIVATIVES if limited else inf

    @property
    def tolerance(self) -> float:
        """How far the function's own values may be from the trace's, relative to the largest."""
        return 1e-5 if self.tape.is_single else 1e-9

    def is_same_as(self, other: "Trace") -> bool:
        return self._signature == other._signature

    @cached_property
    def is_smooth(self) -> bool:
        operations = self.tape.operations
        return not any(operations[each][0] in ROUGH for each in self.tape.needed_for(self.outputs))

    @cached_property
    def programs(self) -> tuple[Floats, ...]:
        """Return three programs, of which those that would be too long are empty.

        The first gives the values, and the second those and the Jacobian, row by row. The third takes a
        weight for each value as further inputs, and gives the Hessian of the weighted sum.
        """
        tape, size, count = self.tape, len(self.outputs), self.variables
        jacobian = hessian = np.zeros((0, 4))
        with suppress(T.TooLong), np.errstate(all="ignore"):
            jacobian = tape.instructions(self.outputs + self._jacobian)
            gradient = tape.gradient(self.outputs, tape.read(range(self.inputs, self.inputs + size)), count)
            rows = [tape.gradient([slope], [1.0], i + 1) for i, slope in enumerate(gradient)]
            hessian = tape.instructions([rows[max(i, j)][min(i, j)] for i, j in np.ndindex(count, count)])
        return tape.instructions(self.outputs), jacobian, hessian

    @cached_property
    def sensitivity_program(self) -> Floats:
        """Return a program that takes weights likewise, and differentiates by all inputs, p too.

        It gives the Jacobian, and then the variables' rows of the Hessian of the weighted sum.
        """
        tape, self.tape.limit = self.tape, inf
        weights = tape.read(range(self.inputs, self.inputs + len(self.outputs)))
        with np.errstate(all="ignore"):
            gradient = tape.gradient(self.outputs, weights, self.variables)
            return tape.instructions(tape.jacobian(self.outputs + gradient, self.inputs))

    @cached_property
    def sparsity(self) -> Ints:
        """Return the entries of the flattened Jacobian that are not always zero."""
        return np.flatnonzero([type(each) is int or each != 0 for each in self._jacobian])

    @cached_property
    def _jacobian(self) -> list[T.Operand]:
        return self.tape.jacobian(self.outputs, self.variables)


def _explained(error: BaseException) -> str:
    """Return the user's line at which a trace failed, and why."""
    libraries = Path(np.__file__).parent, Path(__file__).parents[1]
    frames = traceback.extract_tb(error.__traceback__)
    own = [each for each in frames if not any(map(Path(each.filename).is_relative_to, libraries))]
    where = f"at line {own[-1].lineno} of {own[-1].filename} (`{own[-1].line}`), " if own else ""
    if isinstance(cause := error.__cause__ or error.__context__, Untraceable):
        error = cause  # NumPy hides a failed conversion in a ValueError
    if isinstance(error, Untraceable | T.TooLong):
        return f"{where}{error}"
    return (
        f"{where}it raises {type(error).__name__}: {error}; use NumPy's arithmetic and elementary functions"
    )
