"""`bitmend proxy`: running a proxy, and steering one that runs."""
