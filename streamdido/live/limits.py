"""What one client may ask of the service. Beyond these it is refused at once."""

MIB = 1 << 20

FRAME_BYTES = MIB  # an MLLP frame, or a WebSocket message
BODY_BYTES = 16 * MIB
LINE_BYTES = 64 << 10
INFLATED_BYTES = 16 * MIB
NESTING = 32
NAME_CHARACTERS = 128
CONNECTIONS = 5000  # for each listener
BEDS = 5000  # the default of --max-beds
TRACKS_PER_BED = 64
SAMPLES_PER_BED = 200_000  # in windows that are still open
# For a request to arrive, a begun frame to end, or a reply to be taken.
SLOW_CLIENT_SECONDS = 30.0
