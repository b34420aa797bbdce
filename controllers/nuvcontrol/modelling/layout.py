"""The layout of a parameter vector, as one array of integers that Python writes and compiled code reads.

    layout = header, a record for each slice of the vector, a record for each prior

A record is found by its position in the layout, so `layout[record + WIDTH]` is a prior's width. The entry of
a slice for step k, which is the j-th that the prior has chosen, and for its i-th scalar is

    vector[START + k × PER_STEP + j × PER_CHOSEN_STEP + i × PER_SCALAR],

where a stride of zero broadcasts the user's array.
"""

# The header. With a nonlinear plant, STATES counts the outputs of h too. The last three are upper limits.
HORIZON, STATES, INPUTS, OUTPUTS, STAGE_WIDTH, IS_LINEAR, SLICES, PRIORS, TERMS, ROWS, LEVEL_COUNT = range(11)
HEADER = 11

# A slice. OWNER is the number of its prior, or −1 for the plant.
START, STOP, OWNER, SPOILS, DOMAIN, PER_STEP, PER_CHOSEN_STEP, PER_SCALAR = range(8)
SLICE = 8
PLANT = ("x0", "previous_input", "disturbance", "A", "B", "C", "D", "p")  # the first slices
X0, U0, W, MATRIX_A, MATRIX_B, MATRIX_C, MATRIX_D, P = range(HEADER, HEADER + len(PLANT) * SLICE, SLICE)

# SPOILS: what the solver has to work out again when a slice changes. These are bits.
NEW_DISTURBANCE = 1  # the response to the disturbance
NEW_TARGETS = 2  # the unconstrained optimum
NEW_BOUNDS = 4  # which constraints of the working set still apply
NEW_HESSIAN = 8  # the factorisation
NEW_TERMS = 16  # all that, and the kinds, steps and rows of the terms

# DOMAIN: the values that a slice may hold. A lower bound may be −inf, and an upper bound or a variance inf.
FINITE, LOWER_BOUND, UPPER_BOUND, POSITIVE, NOT_NEGATIVE = range(5)

# A prior. It has WIDTH scalars at each of up to STEPS steps, made from CHANNELS channels of the signal whose
# rows begin at SIGNAL_ROW. The fields from FIRST on are the records of its slices, or 0 for none.
FORM, WIDTH, STEPS, AT_IS_MASK, CHANNELS, CHANNEL_LIST, SIGNAL_ROW, SIGNAL_ROWS_PER_STEP = range(8)
FIRST, SECOND, THIRD, GAMMA, DIRECTIONS, AT = range(8, 14)
PRIOR = 14

# FORM: the prior's class.
GAUSSIAN, QUADRATIC, PRICE, LAPLACE, BOX, POLYHEDRON, OBSTACLE, SHIFTED_BOX, BINARY, LEVEL_LIST, RULE = range(
    11
)
