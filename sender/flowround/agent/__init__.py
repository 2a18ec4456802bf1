"""The agent, which gets the TCP flows of unmodified programs scheduled.

`gate.bpf.c` measures each socket's flow in the kernel, and holds or paces it. The Python around it
loads that program (`kernel`), keeps it attached (`attachment`), declares the large flows to the
controller and passes on their rates (`flows`). `service` joins these. None of it is a public
library: the commands are `agent` and `exec`.
"""
