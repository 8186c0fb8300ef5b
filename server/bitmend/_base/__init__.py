"""What every server-side package shares: errors, typed-in text, units and datagram batches.

Import the submodule you need. This file stays empty so that the command line starts without NumPy.
"""
