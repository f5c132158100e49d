"""Track-to-track fusion: a local filter for each sensor, and rules that combine their tracks."""
