"""The sizes of a full TCP frame, which turn a port's rate into the payload that it carries."""

# An Ethernet frame at the usual MTU. Meters and rule counters count this much.
FRAME_BYTES = 1514
# On a wire, a frame also takes its checksum (4), its preamble (8) and the gap after it (12).
WIRE_OVERHEAD_BYTES = 24
WIRE_BYTES = FRAME_BYTES + WIRE_OVERHEAD_BYTES
# The payload of that frame: TCP with timestamps, over IPv4.
SEGMENT_BYTES = 1448
HEADER_BYTES = FRAME_BYTES - SEGMENT_BYTES
UDP_HEADER_BYTES = 42
# With segmentation offload, a host hands this much to the switch as one packet.
OFFLOADED_PACKET_BYTES = 65_536
