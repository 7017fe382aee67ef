"""The sizes beyond which a request is refused."""

# The columns of a model whose whole Hessian is summed.
MAX_COLUMNS = 2_000
# Those of a wide one. With no penalty, all but MAX_COLUMNS must belong to levels.
MAX_WIDE_COLUMNS = 1_000_000
MAX_UNPENALISED_COLUMNS = 100_000
# Up to this many columns of levels, or of a sparse matrix, rows are held dense.
MOST_NARROW_SPARSE = 200
# The columns that the wording of a request to a node may make, whatever the levels are.
MAX_REQUESTED_COLUMNS = 10_000
MAX_FOLDS = 100
# A covariance of more coefficients would take over 10 MB of JSON.
MAX_COVARIANCE = 500
MAX_FORMULA_LENGTH = 50_000
MAX_FORMULA_NESTING = 20
# The variables in one interaction.
MAX_FORMULA_ORDER = 10
MAX_LEVELS = 20_000
MAX_MESSAGE_BYTES = 64 * 2**20
MAX_PROCESSES = 1_000
MAX_SIMULATED_AGENTS = 100_000

# Agents compute on one thread. Their matrices are small, several often share a machine, and the order of a sum
# depends on the threads that share it. The libraries read these when they load.
ONE_BLAS_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
