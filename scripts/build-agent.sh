#!/bin/sh
# build-agent.sh [OUTPUT]: compiles the agent's eBPF program. The result is committed, so that
# installing needs no compiler. It needs clang, llvm and libbpf-dev.
set -eu
folder=$(cd "$(dirname "$0")/../sender/flowround/agent" && pwd)
output=$(realpath "${1:-$folder/gate.bpf.o}")
cd "$folder"
# The object names its source and its compiler, and holds no path of the machine that built it.
stamp="$(sha256sum <gate.bpf.c | cut -c1-64) clang $(clang -dumpversion)"
clang -target bpfel -mcpu=v2 -O2 -g -Wall -Werror -fdebug-compilation-dir=. \
    -I"/usr/include/$(uname -m)-linux-gnu" -DSOURCE_HASH="\"$stamp\"" -c gate.bpf.c -o "$output"
llvm-strip --strip-debug "$output"
