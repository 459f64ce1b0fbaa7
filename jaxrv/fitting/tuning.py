"""The constants of the fitting stages. They change how long a fit takes, and never what it converges to.

Unless a source is given, each was chosen for the least time on the stars of docs/validation.md.
"""

ENSEMBLES = 2  # independent, so that each checks the other
LEAST_WALKERS, GPU_WALKERS = 16, 4096  # in each ensemble; and in all, on a GPU
MOST_RELAYED = 128  # walkers in an ensemble. Larger ones are for long runs, whose chains are long enough anyway.
DRAWS_PER_CALL = 4096  # of the compiled program: with fewer, the host's work between calls shows
MOST_STEPS_PER_CALL = 1024  # a call cannot be interrupted, and XLA's memory grows for as long as it runs
LEAST_STEPS_PER_CALL = 32  # while exploring: however many walkers there are, each needs steps to get anywhere
MOST_FITTED = 12_000  # draws that a mixture is fitted to
REMEMBERED_CALLS = 8  # enough to recall a minor well that the walkers have left

# The search, for each number of planets.
MOST_SEARCHES = 3  # a first, one that reaches ultra-short periods, and one with the visits that those need
KEPT_DRAWS = 3000  # from each ensemble
ROAMING_CYCLES = 5, 25  # the least and the most places, beyond which a period is measured along its periodogram
GENTLE_HEAT = 1.5  # 1 / beta, when least squares has already found the wells
LOST_GAP, LOST_REACH = 30.0, 200.0  # in ln L: only walkers this far behind are dropped, so that minor wells stay
STRAGGLER_GAP, STRAGGLER_REACH = 2.0, 5.0  # the same within one well. The reach is beyond the dimension.
LEAST_ROUNDS, USUAL_ROUNDS, ROUND_BUDGET = 2, (10, 24), 60_000  # the budget is over the cost of a draw

# Adapting the mixture, by the share of its jumps that are accepted.
ADAPTING_JUMPS = 0.75  # of the steps
GOOD_FIT, NO_MORE_SPLITS, SLOW_TO_MIX, NEARLY_NORMAL = 0.6, 0.65, 0.55, 0.75
LONG_ANYWAY = 0.35  # below it, the final run will be a long one
STILL_IMPROVING = 1.1  # over two rounds

# The final run.
R_HAT = 1.0095  # so that it prints below the 1.01 of Vehtari et al. (2021)
DISAGREEMENT = 5.0  # between the ensembles' means, in Monte Carlo errors
FAR_FROM_MIXED, STILL_UNMIXED = 1.05, 1.02  # in R-hat: at the first look, and at later ones
LEAST_DRAWS, LEAST_CHAINS = 128, 64  # stored, for each chain and each ensemble
LEAST_OWN_DRAWS, ESS_PER_WALKER = 16, 4  # where walkers share a stored chain: each must be seen to move
LOCAL_WHEN_THINNED, LOCAL_USUALLY, LOCAL_WHEN_NORMAL, MOST_DIFFERENTIAL = 0.25, 0.08, 0.02, 0.03  # shares of the steps
LOCAL_IN_RELAY = 0.8  # at most, of its first leg, which takes the local steps for all
FIRST_BLOCK_SHARE, LATER_BLOCK_SHARE = 0.25, 0.5  # of the steps that move one planet alone
WARM_UP_ROUNDS = 8, 24  # at most: for any run, and then again for a long one whose mixture fits badly
LEARNING_PER_ESS = 2.5  # draws that each ensemble may spend on the latter
LESSONS = 4  # short runs from which the mixture learns, after a run that did not mix
WORTH_LEARNING = 2.0  # a run that must grow by more than this factor first improves its mixture
HOPELESS = 10.0  # times the steps that are left: a run that needs more stops now
OVERTIME = 2.0  # a run that is within this factor of converging may spend as many budgets
LONG_RUN, LONG_RUN_WALKERS = 100_000, 512  # from this ESS, a program cut to the star repays its compilation
LONG_RUN_CALL = 16_384  # draws. With fewer, the host's work between calls takes a sixth of the time.
TYPICAL_DRAWS = 20_000  # enough to find wells and medians

# Hou et al. (2012), sections 3.2 to 3.4.
PAPER_TEMPERATURES, PAPER_BALL, PAPER_THINNING, PAPER_RECORDS = 10, 1e-3, 24, 32
