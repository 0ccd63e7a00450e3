"""The entries of the record that a compiled loop keeps for each problem, on the CPU or a GPU."""

CAP, EPS, SOFTNESS_X, SOFTNESS_Y = range(4)  # These are given. A softness is one over rho.
ITERATIONS, ERROR, VALUE = range(4, 7)
HIGHEST = 7  # The highest capped cost. If that is not finite, nothing is solved.
ROUNDING = 8  # A bound on the share of the mass that rounding may have misplaced.
# On the CPU only.
MOST = 9  # The most iterations. It starts as max_iter, and Ctrl-C sets it to zero.
MOVED = 10  # The whole mass of the plan.
# On a GPU only.
REJECTED = 11  # The share of the lighter side's mass that is not kept.
TOTAL_X, TOTAL_Y = 12, 13  # The sums of the weights as they were given, or NaN if one is negative.
SIZE = 14
