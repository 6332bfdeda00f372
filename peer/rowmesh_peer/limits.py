"""Sizes beyond which input is refused, before anything is allocated for it."""

MAX_COLUMNS = 4_000_000
MAX_ROWS = 10_000_000
MAX_PEERS = 1_000

# Stored values in one matrix: every cell of a dense one, the nonzeros of a sparse one.
MAX_ENTRIES = 1_000_000_000

# Squares of larger values, and their products with a solution, would overflow.
MAX_MAGNITUDE = 1e100

# Columns in the finish's working set. The root holds a few square matrices of this side.
MAX_WORKING_SET = 6_000

# One gRPC message; and the chunks in which rows, results and long packets travel.
MAX_MESSAGE_BYTES = 64 << 20
CHUNK_BYTES = 1 << 20

# One packet between neighbours: room for a masked Gram matrix of the largest working set.
MAX_PACKET_BYTES = 512 << 20
