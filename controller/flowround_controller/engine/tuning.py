"""Every constant that shapes an allocation, each with its reason.

The few that a sender must know too, such as when a port counts as full, are in `flowround.wire`.
What can be measured has no constant: a flow's rate, a sender's distance, a counter's refresh.
"""

# Capacities

# Rates stay just under the wire's. At a busy port, each percent costs three in mean response.
HEADROOM = 0.998
# A policy shares out one slice of a round. More slices than this would only lose precision.
MAX_SLICES = 64
# A flow can cross this many resources beside its two ports. Further links count only in its path.
MAX_INNER_RESOURCES = 5
# The most pairs of hosts or ports that any table remembers, so that memory stays bounded.
MAX_PAIRS = 16_384

# Demand

# A flow keeps its demand for a whole port until it has wasted this much of the port's time. That is
# what it loses if a second flow is let in by mistake: half the port, for three reports.
TRANSIENT_S = 0.03
# A slow flow on a port that our own flows fill may be slow because of them. Its demand grows by
# this factor with each report, until it either uses the room or the port is no longer full.
GROWTH = 1.3
# Where flow after flow is slow, the untried ones demand half as much each time, this often at most.
MAX_HALVINGS = 6
# A rate within this share of the last one is not worth a decision or a message.
SAME_RATE_WITHIN = 0.02
# A flow that may send and has not reported for this long is taken to send nothing.
SILENT_S = 0.3

# Floors

# No program minds a wait this short, and most flows end sooner. An older flow gets a floor.
FLOOR_AFTER_S = 1.0
# Its floor empties its socket in this time, so that a ping or a close behind the data gets through.
FLUSH_S = 2.0
# Web servers give up a write after a minute, and Linux may not wake a writer until 2 MB have left.
# So a flow of this age gets this rate. Each then reports, so only the oldest few hundred do.
WRITER_AFTER_S, WRITER_RATE, MAX_WRITERS = 20.0, 100_000, 512

# Time

# Timers fire on whole milliseconds, and so a little early as often as late.
EARLY_S = 0.0006
# The least gap between two allocations, for each flow in the component. That is several times what
# an allocation takes, so a large backlog cannot keep the controller from other ports.
REST_S_PER_FLOW = 2e-6
# TCP needs this long to open its window: a millisecond for each Gbit/s, within these limits.
RAMP_S_PER_RATE, RAMP_LIMITS_S = 0.001 / 115e6, (0.002, 0.005)
# The longest time for which a finished flow keeps its ports, not counting control latency.
LONGEST_DRAIN_S = 0.01

# Classes

# A flow is small if its ports carry it in this time. Asking for a rate would add too much to that.
SMALL_FLOW_S = 0.0025
# A flow sinks one class each time it needs this many times longer.
CLASS_STEP = 3
# A flow that gets next to nothing through for this long is starved by its class.
STARVED_S = 0.1
# Past this many small flows a second, the rest are recorded as sums, which cost far less.
SMALL_FLOWS_PER_S = 2_000

# Rules

# Most flows end, and most waits are over, sooner than this. They cost the switch no rule.
RULE_AFTER_S = 0.1
# A review writes no more rules than this, which takes the controller about half a round.
RULES_PER_REVIEW = 16
# The longest that a busy switch takes to act on a rule. A rule outlives its use by as long.
RULE_DELAY_S = 0.05
# A hold meter lets this share of the port through, so that TCP never backs off for long.
HOLD_SHARE = 0.03
# A sender may go on for this long at the full rate after it is told to stop: its socket holds some
# bytes, and the message takes a while.
STOPPING_S = 0.15

# Services

# Where a protected service is active, this share of what it leaves stays unused. That covers the
# acknowledgements of other flows, and soon drains the queue that a burst has made.
PROTECTION_MARGIN = 0.08
# It counts as active for this long after its last packet, which spans the gaps of any heartbeat.
PROTECTED_FOR_S = 30.0
# Scheduled flows keep this share of a port or a cap, whatever else is sent there.
LEAST_SCHEDULED_SHARE = 0.1
# What a service has sent beyond its cap is made up for in about this time.
REPAY_S = 1.0
# A client's job is over when it has had nothing under way for this long.
JOB_GAP_S = 0.2

# Hosts

# A change of ports costs work for each agent, so hosts that join together are added together.
JOINS_EVERY_S = 0.25
# A host that is not on the fabric is named for this long after a flow to it.
UNKNOWN_FOR_S = 600.0

# Flows that the switch holds

# The switch cannot act on a flow that its ports carry in less time than this.
SHORTEST_METERED_S = 0.25
# TCP finds that its hold is gone only when its timer fires, which takes up to 0.2 s. So the next
# flow is let through that long before the last one ends. It is not judged slow for `WAKE_S`.
EARLY_TURN_S, WAKE_S = 0.2, 0.3
# Its rate is read over no less time than this, which spans a few readings of the counters.
METERED_READING_S = 0.1
# It has outlived its size only when the counters show this much more.
PAST_SIZE_SHARE = 0.1
# A flow that waits uses all that its hold lets through, and dozens may wait at a port. So it gets
# only enough frames to keep TCP from backing off, or this share if that is more.
KEEP_ALIVE_FRAMES_PER_S, LEAST_HOLD_SHARE = 20, 0.005
# A hold's rate moves in steps of this share of the port, since each new meter has a full bucket.
HOLD_STEP = 1 / 8
# TCP needs about this long to recover from a sender that has overrun its rate.
RECOVERY_S = 1.0
# A request lapses if its traffic has not begun this long after the time that it names.
AWAIT_TRAFFIC_S = 60.0

# Paths

# A search for a free path moves this many flows in a chain, and tries this many, at most.
MAX_DISPLACEMENTS, MAX_TRIES = 4, 64

# Observed flows

# A connection gets a rule, and so stops causing packet-ins, after this many packets.
PACKETS_BEFORE_A_RULE = 10
# With less payload in a packet, the connection only acknowledges.
LEAST_PAYLOAD_PER_PACKET = 100
# Stock OpenFlow cannot match a FIN, so a connection has ended when it has been idle this long.
IDLE_S = 2.0
