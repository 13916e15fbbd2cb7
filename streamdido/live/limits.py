"""What one client may ask of the service. Beyond these it is refused at once."""

MIB = 1 << 20

FRAME_BYTES = MIB  # an MLLP frame, or a WebSocket message
BODY_BYTES = 16 * MIB
# HTTP bodies in memory at once. A large one has no claim on the last half, and one address has
# room for one of the largest.
BODIES_BYTES = 4 * BODY_BYTES
LARGE_BODY_BYTES = 256 << 10
LINE_BYTES = 64 << 10
INFLATED_BYTES = 16 * MIB
NESTING = 32
NAME_CHARACTERS = 128
CONNECTIONS = 5000  # for each listener
BEDS = 5000  # the default of --max-beds
TRACKS_PER_BED = 64
SAMPLES_PER_BED = 200_000  # in windows that are still open
# Stored data that waits to be applied. A sender past its share waits, and is then refused.
BACKLOG_BYTES, BACKLOG_BYTES_PER_SOURCE = 256 * MIB, 4 * MIB
BUSY_SECONDS = 20.0
# For a request to arrive, a begun frame to end, or a reply to be taken.
SLOW_CLIENT_SECONDS = 30.0
