"""`bitmend code`: options and rendering for the functions of `bitmend.codes`."""
