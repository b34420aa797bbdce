"""A tape: a function as a list of scalar operations, and its derivatives by reverse accumulation.

An *operand* is an `int`, which is the position of an operation on the tape, or a `float`, which is a
constant. Equal operations are recorded once, and those on constants are worked out at once. A derivative is
recorded on the same tape, so it can be differentiated again, and its structural zeros cost nothing.

Reference: Griewank and Walther, Evaluating Derivatives, 2nd edition, 2008, chapters 2 and 3.
"""

from collections.abc import Callable, Iterable, Sequence
from math import inf, isfinite
from typing import Any

import numpy as np

from ...arrays import Floats

Operand = int | float

# The operations. The first line is for programs alone. From SQRT on, they have one operand.
(
    CONSTANT, OUTPUT, FILL, SCALE, SHIFT,
    INPUT, ADD, SUBTRACT, MULTIPLY, DIVIDE, MASK, MAXIMUM, MINIMUM, LESS, LESS_EQUAL, POWER, ARCTAN2,
    SQRT, SIN, COS, EXP, EXPM1, LOG, LOG1P, TANH, ARCSINH, FLOOR, RINT,
) = range(28)  # fmt: skip
WITH_NUMBER = {ADD: SHIFT, SUBTRACT: SHIFT, MULTIPLY: SCALE, MASK: SCALE}
JUMPS = LESS, LESS_EQUAL, FLOOR, RINT


def mask(a: Any, b: Any) -> Any:
    """Return a product in which zero beats NaN and infinity, so that a branch not taken leaks neither."""
    return np.where((a == 0) | (b == 0), 0.0, a * b)


NUMPY: dict[int, Callable[..., Any]] = {
    ADD: np.add, SUBTRACT: np.subtract, MULTIPLY: np.multiply, DIVIDE: np.divide, MASK: mask,
    MAXIMUM: np.maximum, MINIMUM: np.minimum, LESS: np.less, LESS_EQUAL: np.less_equal, POWER: np.power,
    ARCTAN2: np.arctan2, SQRT: np.sqrt, SIN: np.sin, COS: np.cos, EXP: np.exp, EXPM1: np.expm1,
    LOG: np.log, LOG1P: np.log1p, TANH: np.tanh, ARCSINH: np.arcsinh, FLOOR: np.floor, RINT: np.rint,
}  # fmt: skip


class TooLong(Exception):
    """A tape has reached its limit."""


class Tape:
    """Its first operations read the inputs, in order."""

    def __init__(self, inputs: int, limit: float = inf) -> None:
        self.operations: list[tuple[int, Any, Any]] = []
        self.limit = limit
        self.is_single = False  # whether the function has rounded to float32, which the tape leaves out
        self.refusal: Exception | None = None  # of something that the function did, which it may have caught
        self._positions: dict[tuple[int, Operand, Operand, bool, bool], int] = {}
        self.read(range(inputs))

    def read(self, inputs: range) -> range:
        """Return the operands that hold these inputs."""
        self.operations += [(INPUT, float(i), 0.0) for i in inputs]
        return range(len(self.operations) - len(inputs), len(self.operations))

    def apply(self, operation: int, a: Operand, b: Operand = 0.0) -> Operand:
        """Return the result of an operation."""
        a_is_constant, b_is_constant = type(a) is float, type(b) is float
        if a_is_constant and b_is_constant:
            return float(NUMPY[operation](*(a, b)[: 1 if operation >= SQRT else 2]))
        if operation in (ADD, MULTIPLY, MASK) and (a_is_constant or (not b_is_constant and a > b)):
            a, b, a_is_constant, b_is_constant = b, a, b_is_constant, a_is_constant
        if b_is_constant and ADD <= operation <= MASK:
            if b == (0 if operation <= SUBTRACT else 1):
                return a
            if b == 0 and operation != DIVIDE:
                return 0.0
        key = operation, a, b, a_is_constant, b_is_constant  # to a dictionary, 2 and 2.0 are the same
        position = self._positions.setdefault(key, len(self.operations))
        if position == len(self.operations):
            self.operations.append((operation, a, b))
            if position > self.limit:
                raise TooLong(f"it takes more than {self.limit:,} operations")
        return position

    def needed_for(self, outputs: Iterable[Operand]) -> list[int]:
        """Return the operations that some results depend on, in order."""
        waiting = [each for each in outputs if type(each) is int]
        found = set(waiting)
        while waiting:
            for operand in self.operations[waiting.pop()][1:]:
                if type(operand) is int and operand not in found:
                    found.add(operand)
                    waiting.append(operand)
        return sorted(found)

    def gradient(self, outputs: Sequence[Operand], weights: Sequence[Operand], count: int) -> list[Operand]:
        """Return the derivatives of weights @ outputs by the first `count` inputs."""
        adjoints: dict[int, Operand] = {}

        def add(operand: Operand, term: Operand) -> None:
            if type(operand) is int:
                adjoints[operand] = self.apply(ADD, adjoints[operand], term) if operand in adjoints else term

        for output, weight in zip(outputs, weights, strict=True):
            add(output, weight)
        for position in reversed(self.needed_for(outputs)):
            operation, *operands = self.operations[position]
            if position in adjoints and operation != INPUT and operation not in JUMPS:
                for which, operand in enumerate(operands):
                    if type(operand) is int:
                        add(operand, self.apply(MASK, adjoints[position], self._partial(position, which)))
        return [adjoints.get(i, 0.0) for i in range(count)]

    def jacobian(self, outputs: Sequence[Operand], count: int) -> list[Operand]:
        """Return the derivatives of each output by the first `count` inputs, row by row."""
        return [entry for output in outputs for entry in self.gradient([output], [1.0], count)]

    def _partial(self, result: int, which: int) -> Operand:
        """Return the derivative of an operation by its first or its second operand."""
        (operation, a, b), do = self.operations[result], self.apply
        if operation in (ADD, SUBTRACT):
            return -1.0 if which and operation == SUBTRACT else 1.0
        if operation in (MULTIPLY, MASK):
            return a if which else b
        if operation == DIVIDE:
            return do(MULTIPLY, do(DIVIDE, result, b), -1.0) if which else do(DIVIDE, 1.0, b)
        if operation in (MAXIMUM, MINIMUM):  # a tie with a limit goes to the variable, so it can leave it
            own, other = (b, a) if which else (a, b)
            comparison = LESS if which and type(a) is int else LESS_EQUAL
            return do(comparison, other, own) if operation == MAXIMUM else do(comparison, own, other)
        if operation == POWER:
            return do(MASK, result, do(LOG, a)) if which else do(MASK, b, do(POWER, a, do(SUBTRACT, b, 1.0)))
        if operation == ARCTAN2:
            squares = do(ADD, do(MULTIPLY, a, a), do(MULTIPLY, b, b))
            return do(DIVIDE, do(MULTIPLY, a, -1.0) if which else b, squares)
        return UNARY_SLOPES[operation](do, a, result)

    def evaluate(self, outputs: Sequence[Operand], point: Floats) -> Floats:
        """Return some results at one point, by NumPy."""
        values: dict[int, Any] = {}

        def value(operand: Operand) -> Any:
            return values[operand] if type(operand) is int else operand

        for position in self.needed_for(outputs):
            operation, a, b = self.operations[position]
            operands = map(value, (a, b)[: 1 if operation >= SQRT else 2])
            values[position] = point[int(a)] if operation == INPUT else float(NUMPY[operation](*operands))
        return np.array([value(output) for output in outputs])

    def instructions(self, outputs: Sequence[Operand]) -> Floats:
        """Return a program for `solver.sqp.programs`: rows of an operation, its register and two operands.

        Operands are registers, and a register is used again once its value is no longer needed. INPUT and
        CONSTANT load a register. SCALE and SHIFT have a number for their second operand. OUTPUT stores a
        register in a row of the results, and FILL a number.
        """
        order, program = self.needed_for(outputs), list[tuple[float, ...]]()
        last_use = {each: at for at in order for each in self.operations[at][1:] if type(each) is int}
        last_use |= {each: len(self.operations) for each in outputs if type(each) is int}
        registers: dict[int, int] = {}
        operands: tuple[float, float]
        free, used = list[int](), 1  # register 0 holds the constant of the operation under way

        def register(operand: Operand) -> int:
            if type(operand) is int:
                return registers[operand]
            program.append((CONSTANT, 0, 0, operand))
            return 0

        for position in order:
            operation, a, b = self.operations[position]
            if operation == INPUT:
                operands = a, 0
            elif type(b) is float and isfinite(b) and operation in WITH_NUMBER:
                operands = register(a), -b if operation == SUBTRACT else b
                operation = WITH_NUMBER[operation]
            else:
                operands = register(a), 0 if operation >= SQRT else register(b)
            free += {registers[each] for each in (a, b) if type(each) is int and last_use[each] == position}
            registers[position], used = (free.pop(), used) if free else (used, used + 1)
            program.append((operation, registers[position], *operands))
        for row, output in enumerate(outputs):
            program.append(
                (OUTPUT, register(output), row, 0) if type(output) is int else (FILL, 0, row, output)
            )
        return np.array(program, float).reshape(-1, 4)


# The derivative of y = g(a), recorded by `do`.
UNARY_SLOPES: dict[int, Callable[[Callable[..., Operand], Operand, Operand], Operand]] = {
    SQRT: lambda do, a, y: do(DIVIDE, 0.5, y),
    SIN: lambda do, a, y: do(COS, a),
    COS: lambda do, a, y: do(MULTIPLY, do(SIN, a), -1.0),
    EXP: lambda do, a, y: y,
    EXPM1: lambda do, a, y: do(EXP, a),
    LOG: lambda do, a, y: do(DIVIDE, 1.0, a),
    LOG1P: lambda do, a, y: do(DIVIDE, 1.0, do(ADD, a, 1.0)),
    TANH: lambda do, a, y: do(SUBTRACT, 1.0, do(MULTIPLY, y, y)),
    ARCSINH: lambda do, a, y: do(DIVIDE, 1.0, do(SQRT, do(ADD, do(MULTIPLY, a, a), 1.0))),
}
