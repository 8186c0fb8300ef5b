#!/bin/sh
# What the Compose client does: sends a file across the relay, checks it, and scrubs a memory.
set -eu
cd /tmp

for server in near far; do
  tries=0
  until bitmend health --server "$server:50051" > /dev/null 2>&1; do
    tries=$((tries + 1))
    [ "$tries" -lt 60 ] || exec bitmend health --server "$server:50051"
    sleep 1
  done
done

name="tour-$(date +%s)"
head -c 4000000 /dev/urandom > sent

echo "== Sending 4 MB from near to far, through the relay"
bitmend channel create "$name" --peer far --reliable
bitmend send "$name" sent
bitmend receive "$name" --server far:50051 -o received
cmp sent received
bitmend channel delete "$name"

echo "== Storing it in an ECC memory, flipping a bit, and scrubbing"
bitmend memory create "$name" --size 4MiB
bitmend memory write "$name" 0 sent
bitmend memory inject "$name" --address 4096 --bits 17
bitmend memory scrub "$name"
bitmend memory read "$name" 0 4000000 -o stored
cmp sent stored
bitmend memory delete "$name"

echo "== Both copies equal the original"
