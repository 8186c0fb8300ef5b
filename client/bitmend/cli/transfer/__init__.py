"""The commands that move files: `demo`, `transmit`, `channel`, `send` and `receive`."""
