"""Wire version 1, frozen: stored frames, links within one server, and peers of release 0.1."""
