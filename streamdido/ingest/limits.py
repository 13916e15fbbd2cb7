"""Sizes far above any real recording. Past them a file is refused instead of filling memory."""

MIB = 1 << 20

LINE_BYTES = MIB
INFLATED_BYTES = 8192 * MIB
# Real tables inflate 5 to 30 times. The ratio is judged once a file is past the grace size.
TEXT_INFLATION, INFLATION_GRACE_BYTES = 250, 32 * MIB
WORKBOOK_BYTES = 1024 * MIB
# A packed .vital file holds a whole wave in one packet, which is skipped and never kept.
WAVE_PACKET_BYTES, OTHER_PACKET_BYTES = 1024 * MIB, MIB
PACKETS_PER_COMPRESSED_BYTE = 10
SAMPLES = 50_000_000
