"""When Sinkhorn cools, gives a start up and stops. All three of its loops go by these numbers."""

TOL, MAX_ITER = 5e-4, 2000
# At the default tolerance, putting the misplaced mass right may cost this share of the value.
VALUE_AT_STAKE = 0.05
REACH = 10  # Next to no mass crosses a cost of this many times the sum of the two penalties.
COOLING = 0.3  # The temperature falls by this factor from one stage to the next.
COOL_ENOUGH = 0.05  # A stage ends once the error is below this.
# Mass takes very many steps to cross a cost of many temperatures, so it has to cross early. A stage
# that is this many times above the target therefore waits until such mass is in place.
FAR_ABOVE = 300
PATIENCE = 100  # Such a stage waits for at most this many iterations.
LEFT_FOR_TARGET = 10  # Annealing leaves at least this many iterations for the target temperature.
WARM_TRIAL = 3  # A warm start is judged at this iteration.
WARM_ERROR = 0.3  # It is given up if its error is then still above this.
NEGLIGIBLE = 1e-8  # A relative error this small in a point's mass is rounding, whatever its costs.
MASSLESS = 60  # A point whose potential is this many times rho above the others' has no mass.
MEMORY = 10  # Anderson's acceleration remembers this many steps.
DAMPING = 1e-6  # It raises the diagonal of its system by this share.
WORTH_ANNEALING = 20  # A compiled loop anneals only from more than this many times the target.
# A compiled loop solves nothing if the rounding of costs like its first temperature is this share
# of the last.
MOST_DOUBT = 1e-3
