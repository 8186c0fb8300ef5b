"""`bitmend memory`: options and rendering for the SDK's memory calls."""
