"""`bitmend sweep`: its options, tables and plot. `bitmend.lab.sweep` does the measuring."""
