"""Stated limits, checked before anything is allocated. docs/reference/job.md lists them."""

from fedsp.core.errors import InputError

DIMENSION = 50_000_000
NETWORK_DIMENSION = 500_000_000
SITES = 100_000
MASKED_SITES = 1_024  # room for a thousand agents and the grid that joins them
GRAPH_SITES = 1_000
NAME_BYTES = 64  # the most that a certificate's common name holds
FRAME_BYTES = 16 << 20
JOB_BYTES = 4 << 20
LOCAL_STEPS = 1_000_000
TABLE_COLUMNS = 20_000
CATEGORIES = 5_000  # of one column; all columns together must fit TABLE_COLUMNS
CLASSES = 100
LISTED_VALUES = 1_000  # in data.negative, or among the missing_values of a column
POLYHEDRON_SIZE = 2_000  # entries of a linear set, and periods of a market
RESOURCES = 1_000
RESOURCE_ENTRIES = 1_000_000
MODEL_BYTES = 256 << 20  # of an MPS or LP file
PRIVATE_VARIABLES = 6_000
REGRESSION_COEFFICIENTS = 2_000
DESCRIBED_GROUPS = 20
DESCRIBED_COLUMNS = 5_000  # counted once for all rows, and again for each group
FORMULA_LENGTH = 4_000  # characters, of a formula or a filter
FORMULA_DEPTH = 20
HISTOGRAM_BINS = 4_096
UNPACKED_BYTES = 16 << 30
MIN_ROWS = 5  # on which any value rests, unless a site says otherwise
EPSILON = 10.0  # of one job, likewise
CELLS = 1_000_000  # whose rows the sites count, to find the small ones
CONDITIONS = 40  # in a formula, with the knots of its splines, where sites count them
# Of a standing federation
SUBMITTED_ARRAY_BYTES = 8 << 20
SUBMITTED_DATA_BYTES = 500_000  # of a job's `data`
SUBMITTED_JOIN_SECONDS = 3_600
SUBMITTED_ROUND_SECONDS = 86_400
OPEN_JOBS = 500
OPEN_JOBS_EACH = 100  # of one analyst
SUBMISSIONS_A_MINUTE = 120  # likewise
APPROVAL_DAYS = 14


def require_dimension(size: int, what: str, most: int = DIMENSION) -> None:
    if size > most:
        raise InputError(f"{what} has {size:,} variables; the limit is {most:,}")


# Set in the environment where a command, and not its user, has held BLAS to one thread
BLAS_IS_LIMITED = "FEDSP_BLAS_IS_LIMITED"
