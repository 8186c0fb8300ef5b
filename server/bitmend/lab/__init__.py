"""The protocol joined to a faulty link. With a virtual clock, that is a simulation."""

from bitmend.lab._options import TransferOptions
from bitmend.lab._pipes import Pipe, Source, Uplink, open_pipe
from bitmend.lab._simulation import Simulation

__all__ = ["Pipe", "Simulation", "Source", "TransferOptions", "Uplink", "open_pipe"]
